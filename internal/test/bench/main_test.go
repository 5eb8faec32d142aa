//go:build linux

package main

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/ratelord/ratelord/internal/test/testenv"
)

func TestMain(m *testing.M) {
	if os.Getenv(roleVar) != "" {
		main()
		return
	}
	m.Run()
}

func TestTinyRun(t *testing.T) {
	binary, scratch := testenv.Binary(t), t.TempDir()
	t.Setenv("TMPDIR", scratch)
	t.Setenv("PATH", "") // Squid is slow to start
	var out strings.Builder
	err := run(t.Context(), []string{"-binary", binary, "-beside", binary, "-policies", "../../../policies.yaml", "cpu", "model", "calls", "scale", "soak", "hold",
		"-rounds=1", "-requests=40", "-pause=1ms", "-pack=3145728", "-waiting=5", "-crowd=5", "-soak=50", "-held=5", "-wait=200ms", "-body=2000000", "-timeout=3m"}, &out)
	if err != nil {
		t.Fatalf("%v\n%s", err, &out)
	}
	for _, want := range []string{
		`squid is not in PATH`, `bare goproxy \| [1-9].* 1\.00×`, `HTTP/1\.1 \| [1-9].* at most 1\.25×`,
		`HTTP/2 \| [1-9].* at most 1\.4×`, `400 kB.*(\n.*)+ratelord \| [1-9].* at most 1\.1×`, `Over direct.*(\n.*)+ratelord \| [1-9]`,
		`GET \| 0s \| 3 \| [1-9]`, `POST \| 1ms \| 1 \| [1-9]`, "true` \\| [1-9]", `3 MiB over TLS.*(\n.*)+ratelord \| \d.* at most 1\.25×.*\n.*ratelord \| \d`, `5 agents held on another pool \| [1-9]`,
		`5 pools \| [1-9]`, `200 more rules \| [1-9]`, `after kill -9 .*\n.* that report \| 50 \| all \| yes`,
		`HTTP/1\.1 \| 5 \| \d \| 5 \|`, `HTTP/2 \| 1 \| \d \| 5 \|`, `upload \| 2000000 \| equal`, `download \| 2000000 \| equal`,
	} {
		if !regexp.MustCompile(want).MatchString(out.String()) {
			t.Errorf("nothing matches %s in:\n%s", want, &out)
		}
	}
	if left, err := os.ReadDir(scratch); err != nil || len(left) > 0 {
		t.Errorf("left behind: %v, %v", left, err)
	}
}
