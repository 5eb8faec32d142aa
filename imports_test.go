package main

import (
	"os/exec"
	"regexp"
	"strings"
	"testing"
)

const (
	anyProvider = `internal/provider/(github|gitlab|generic|anthropic|openai)(/.*)?`
	parts       = `arbiter/internal/(quota|share|meter|health|peers)`
)

// bans are patterns of packages, without the module's path. Each holds for indirect imports too.
var bans = []struct{ from, to, because string }{
	{`arbiter(/.*)?|internal/budget`, `net/http`, "the core knows no HTTP"},
	{`arbiter(/.*)?|internal/budget`, `ledger`, "the core does no I/O"},
	{parts, `arbiter|` + parts, "a part knows neither Account nor another part"},
	{`arbiter/internal/(quota|share|health)`, `internal/schema/gossip`, "how one node paces is free of the fleet"},
	{`arbiter(/.*)?|proxy(/.*)?|ledger|certs|internal/(identity|cache|policy|report|upstream|provider|schema/.*|daemon/.*)`, anyProvider,
		"only the daemon's wiring, the command line and the simulator name a provider"},
	{`forecast`, `internal/schema/.*`, "it is arithmetic alone"},
	{`ledger`, `proxy`, "storage does not depend on what it stores for"},
	{`certs`, `proxy`, "commands use the CA without a proxy"},
	{`client`, `internal/schema/api`, "agents that import it should get the standard library alone"},
	{`main`, `testing|internal/test/.*`, "test helpers stay out of the binary"},
}

func TestPackageBoundaries(t *testing.T) {
	const module = "github.com/ratelord/ratelord"
	out, err := exec.Command("go", "list", "-f", `{{.ImportPath}} {{join .Deps " "}}`, "./...").Output()
	if err != nil {
		t.Fatal(err)
	}
	list := strings.NewReplacer(module+"/", "", module, "main").Replace(string(out))
	for _, ban := range bans {
		from, to, checked := regexp.MustCompile("^("+ban.from+")$"), regexp.MustCompile("^("+ban.to+")$"), false
		for line := range strings.Lines(list) {
			names := strings.Fields(line)
			if !from.MatchString(names[0]) {
				continue
			}
			checked = true
			for _, dependency := range names[1:] {
				if to.MatchString(dependency) {
					t.Errorf("%s depends on %s, but %s", names[0], dependency, ban.because)
				}
			}
		}
		if !checked {
			t.Errorf("no package matches %s", ban.from)
		}
	}
}
