package daemon

import (
	"github.com/ratelord/ratelord/arbiter"
	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/provider/github"
	"github.com/ratelord/ratelord/internal/provider/llm"

	// Each provider's package registers itself, so a line here is all its wiring.
	_ "github.com/ratelord/ratelord/internal/provider/anthropic"
	_ "github.com/ratelord/ratelord/internal/provider/openai"
)

// poolsOf describes an owner's limits to the arbiter.
func poolsOf(owner string) arbiter.Provider {
	if provider.ServiceOfOwner(owner).Default {
		return github.Pools{}
	}
	return llm.Pools{}
}
