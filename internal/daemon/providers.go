package daemon

import (
	// Each provider's package registers itself, so a line here is all its wiring.
	_ "github.com/ratelord/ratelord/internal/provider/anthropic"
	_ "github.com/ratelord/ratelord/internal/provider/gemini"
	_ "github.com/ratelord/ratelord/internal/provider/generic"
	_ "github.com/ratelord/ratelord/internal/provider/github"
	_ "github.com/ratelord/ratelord/internal/provider/gitlab"
	_ "github.com/ratelord/ratelord/internal/provider/openai"
)
