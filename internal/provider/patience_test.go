package provider

import (
	"testing"
	"time"
)

func TestPatience(t *testing.T) {
	const forever = AnyTime / time.Second
	// The seconds for a read and a write in silence, the gap between interim answers, and a write with them.
	for userAgent, want := range map[string][4]time.Duration{
		"GitHub CLI 2.23.0":                     {forever, forever, 0, forever},
		"go-github/v93.0.0":                     {forever, forever, 0, forever},
		"curl/7.88.1":                           {forever, forever, 0, forever},
		"git/2.39.5":                            {forever, forever, 0, forever},
		"GitHub CLI 2.105.0 Agent/claude-code":  {65, 65, 0, 65},
		"github-mcp-server/1.2 (go-github/v93)": {65, 65, 0, 65},
		"node":                                  {280, 280, 0, 280},
		"probot/13 octokit-core.js/7.0.8 Node.js/24": {280, 280, 0, 280},
		"Renovate/44 (https://example.com)":          {45, 45, 0, 45},
		"python-requests/2.28.1":                     {forever, forever, 3, forever},
		"Python-urllib/3.13":                         {forever, 5, 3, 288},
		"Python/3.11 aiohttp/3.8.4":                  {280, 5, 3, 288},
		"PyGithub/Python":                            {10, 5, 10, 960},
		"Octokit Ruby Gem 9":                         {45, 5, 3, 288},
		"Go-http-client/1.1":                         {forever, 5, 0, 5},
		"nodemailer":                                 {forever, 5, 0, 5},
		"my-tool (not Ruby)":                         {forever, 5, 0, 5},
		"":                                           {forever, 5, 0, 5},
	} {
		read, write := PatienceOf(userAgent, false), PatienceOf(userAgent, true)
		got := [4]time.Duration{read.Longest(false), write.Longest(false), write.Every, write.Longest(true)}
		for i := range got {
			got[i] /= time.Second
		}
		if got != want || write.Continue != (want[2] > 0) {
			t.Errorf("%q: got %d s, want %d s", userAgent, got, want)
		}
	}
}
