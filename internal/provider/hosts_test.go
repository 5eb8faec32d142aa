package provider_test

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/ratelord/ratelord/internal/provider"
	_ "github.com/ratelord/ratelord/internal/provider/anthropic"
	_ "github.com/ratelord/ratelord/internal/provider/github"
	_ "github.com/ratelord/ratelord/internal/provider/openai"
)

func TestHostsAndTheirProviders(t *testing.T) {
	for given, want := range map[string]string{
		"API.GitHub.com:443,api.github.com.":   "[api.github.com] map[api.github.com:github]",
		"ghe.example:8443,[::1]:8443":          "[ghe.example ::1] map[[::1]:8443:github ghe.example:8443:github]",
		"api.openai.com,api.anthropic.com:443": "map[api.anthropic.com:anthropic api.openai.com:openai]",
		"gate.example:8443 = OpenAI":           "[gate.example] map[gate.example:8443:openai]",
		"gate.example=claude":                  "one of anthropic, github, openai",
		"gate.example=":                        "unknown provider",
		"=openai":                              "is not NAME",
		"https://api.openai.com":               "no scheme",
		"gate.example,gate.example=openai":     "keep one",
	} {
		hosts, err := provider.ParseHosts(strings.Split(given, ","))
		if got := fmt.Sprint(hosts.Hostnames(), hosts.Services(), err); !strings.Contains(got, want) {
			t.Errorf("%s: got %s, want %s", given, got, want)
		}
	}
}

func TestAKeyGoesToItsIssuerOrNowhere(t *testing.T) {
	const (
		github, anthropic, openai = "api.github.com", "api.anthropic.com", "api.openai.com"
		all                       = anthropic + " " + openai + " " + github
		bearer, version           = "Authorization: Bearer ", "\nAnthropic-Version: 2023-06-01"
		unknown                   = "error: does not show which"
	)
	hex := strings.Repeat("ab", 20)
	basic := func(login string) string {
		return "Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte(login))
	}
	for _, c := range []struct{ hosts, headers, want string }{
		// A sure prefix, however it is sent.
		{all, "Authorization: token ghp_1", github},
		{all, "Authorization: github_pat_1", github},
		{all, "X-Api-Key: ghs_1" + version, github},
		{all, basic("x-access-token:ghs_1"), github},
		{all, basic("ghp_1:x-oauth-basic"), github},
		{all, "Authorization: bearer\tsk-proj-1" + version, openai},
		{all, "Api-Key: sk-svcacct-1", openai},
		{openai + " " + anthropic, bearer + "sk-ant-1", anthropic},
		{"ghe.example " + github, bearer + "ghp_1", "ghe.example"},
		{anthropic + " ghe.example:8443", bearer + "ghp_1", "ghe.example:8443"},
		{"api.groq.com " + github, bearer + "ghp_1", github},
		{openai + " api.groq.com=openai", bearer + "gsk_1", "api.groq.com"},
		{anthropic, bearer + "ghp_1", "error: add --host api.github.com."},
		{github, "X-Api-Key: sk-ant-1", "error: add --host api.anthropic.com."},
		{all, bearer + "sk-or-1", "error: add --host openrouter.ai=openai."},
		{"api.groq.com=openai", bearer + "sk-proj-1", "error: add --host api.openai.com."},

		// A likely form.
		{all, bearer + "sk-1", openai},
		{all, bearer + "sk-1" + version, anthropic},
		{github + " " + anthropic, "X-Api-Key: sk-1", anthropic},
		{github + " " + anthropic, "X-Api-Key: any" + version, anthropic},
		{all, bearer + hex, github},
		{all, bearer + "eyJa.b.c", github},
		{all, basic("Iv1.0123456789abcdef:secret"), github},
		{all, bearer + "eyJa.b.c" + version, unknown},
		{github, bearer + "sk-1", "error: add --host api.openai.com."},
		{openai, bearer + hex, "error: add --host api.github.com."},

		// A gateway.
		{"gate.example=openai " + all, bearer + "sk-1", "gate.example"},
		{"gate.example=openai " + all, bearer + "eyJa.b.c", "gate.example"},
		{"gate.example=openai " + all, bearer + "sk-proj-1", openai},
		{"gate.example=openai " + all, bearer + "ghp_1", github},
		{"gate.example=openai", bearer + "sk-proj-1", "gate.example"},
		{"gate.example=openai", bearer + "sk-ant-1", "error: add --host api.anthropic.com."},
		{"gate.example=openai", bearer + "ghp_1", "error: add --host api.github.com."},
		{github + " gate.example=openai", bearer + "sk-proj-1", "error: add --host api.openai.com."},

		// No known form, no key, and two keys.
		{github + " uploads.github.com github.com", bearer + "any", github},
		{"api.example.com " + github, "X-Api-Key: any", "api.example.com"},
		{github + " api.example.com", "X-Api-Key: any", unknown},
		{openai + " acme.openai.azure.com=openai", "Api-Key: any", unknown},
		{all, bearer + "any", unknown},
		{all, "Accept: */*", anthropic},
		{github + " " + anthropic, version[1:], anthropic},
		{github, version[1:], github},
		{all, bearer + "any\nX-Api-Key: sk-ant-1" + version, anthropic},
		{all, bearer + "ghp_1\nX-Api-Key: sk-ant-1", "error: send only one"},
		{all, "X-Api-Key: sk-ant-1\nX-Api-Key: sk-proj-1", "error: send only one"},
	} {
		hosts, err := provider.ParseHosts(strings.Fields(c.hosts))
		if err != nil {
			t.Fatal(err)
		}
		h := http.Header{}
		for line := range strings.SplitSeq(c.headers, "\n") {
			name, value, _ := strings.Cut(line, ": ")
			h.Add(name, value)
		}
		to, err := hosts.Route(h)
		if words, fails := strings.CutPrefix(c.want, "error: "); fails {
			if err == nil || !strings.Contains(err.Error(), words) {
				t.Errorf("%+v: got %v, %v", c, to, err)
			}
		} else if err != nil || to.Name != c.want {
			t.Errorf("%+v: got %v, %v", c, to, err)
		}
	}
}
