//go:build unix

package e2e

import (
	"fmt"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/test/testenv"
)

// Each limiter allows limiterCalls in limiterSeconds. Figures are taken once the limit has been learnt.
const (
	limiterCalls, limiterSeconds = 40, 4
	learningTime, measuredTime   = 16 * time.Second, 32 * time.Second
	floodWorkers                 = 8
)

// buildModule builds a test program that has a module of its own.
func buildModule(t *testing.T, dir string) string {
	t.Helper()
	testenv.Slow(t)
	if exec.Command("go", "mod", "download", "-C", dir).Run() != nil {
		testenv.Missing(t, "the modules of "+dir)
	}
	return testenv.Build(t, dir)
}

func limiterCommand(t *testing.T, name, port string) *exec.Cmd {
	calls, seconds := fmt.Sprint(limiterCalls), fmt.Sprint(limiterSeconds)
	switch name {
	case "express-rate-limit":
		needOctokit(t) // which is installed with it
		return exec.Command(testenv.Need(t, "node"), "testdata/node/limiter.mjs", port, calls, seconds)
	case "nginx":
		// A location that answers by itself is never limited, so it serves a file.
		dir := t.TempDir()
		settings := fmt.Sprintf(`daemon off; master_process off; pid pid; error_log stderr crit; events {}
http { access_log off; client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
  limit_req_zone $server_port zone=z:1m rate=%dr/s;
  server { listen 127.0.0.1:%s; root .; limit_req zone=z burst=%s nodelay; try_files /nginx.conf =404; } }`,
			limiterCalls/limiterSeconds, port, calls)
		rig{t: t}.must(os.WriteFile(filepath.Join(dir, "nginx.conf"), []byte(settings), 0o600))
		return exec.Command(testenv.Need(t, "nginx"), "-e", "stderr", "-p", dir, "-c", "nginx.conf")
	}
	return exec.Command(buildModule(t, "testdata/limiters"), name, "127.0.0.1:"+port, calls, seconds)
}

func startLimiter(t *testing.T, name string) (address string) {
	port := freePort(t)
	cmd := limiterCommand(t, name, port)
	rig{t: t}.must(cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
	address = "127.0.0.1:" + port
	testenv.Eventually(t, name+" to listen", func() bool {
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	})
	return address
}

// A floodTally counts what came of a flood beside a light agent. Only failed counts from the start.
type floodTally struct {
	from                                         time.Time
	calls, failed, served, refused, light, quick atomic.Int64
}

func (f *floodTally) count(n *atomic.Int64) {
	if since := time.Since(f.from); since >= 0 && since < measuredTime {
		n.Add(1)
	}
}

// run has clients that never retry make their calls. Each worker would make 20 a second.
func (f *floodTally) run(call func(agent string) int) {
	var all sync.WaitGroup
	work := func(agent string, gap time.Duration) {
		for time.Since(f.from) < measuredTime {
			began := time.Now()
			status := call(agent)
			f.calls.Add(1)
			if status != http.StatusOK {
				f.failed.Add(1)
			}
			if agent == "light" {
				f.count(&f.light)
				if status == http.StatusOK && time.Since(began) < time.Second {
					f.count(&f.quick)
				}
			}
			time.Sleep(gap - time.Since(began))
		}
	}
	for range floodWorkers {
		all.Go(func() { work("flood", 50*time.Millisecond) })
	}
	all.Go(func() { work("light", 1300*time.Millisecond) })
	all.Wait()
}

// With -v this prints the rows of docs/results.md.
func TestRealLimitersFailNoCall(t *testing.T) {
	for _, name := range []string{"express-rate-limit", "httprate", "throttled", "nginx"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			behind, alone := startLimiter(t, name), startLimiter(t, name)
			policies := ""
			if name == "nginx" {
				policies = "extends: default\napis: [{host: api.example.com, refusal: {status: 503}}]\n"
			}
			var through, direct floodTally
			limiter := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: behind})
			limiter.ModifyResponse = func(res *http.Response) error {
				if res.StatusCode == http.StatusOK {
					through.count(&through.served)
				} else {
					through.count(&through.refused)
				}
				return nil
			}
			r := startAPI(t, limiter, policies, "--host", "api.example.com=generic")

			through.from = time.Now().Add(learningTime)
			direct.from = through.from
			var both sync.WaitGroup
			both.Go(func() {
				through.run(func(agent string) int { return r.Get(exampleAPI+"/v1/things", fromAgent(agent)).Status })
			})
			direct.run(func(string) int {
				return testenv.Send(t.Context(), http.DefaultClient, http.MethodGet, "http://"+alone+"/v1/things", "").Status
			})
			both.Wait()

			share := func(part, whole int64) float64 { return 100 * float64(part) / float64(whole) }
			used := share(through.served.Load(), int64(measuredTime.Seconds())*limiterCalls/limiterSeconds)
			refused := share(through.refused.Load(), through.served.Load())
			prompt := share(through.quick.Load(), through.light.Load())
			t.Logf("%d of %d failed; %.1f%% used; %.0f%% prompt; %.1f%% refused upstream. Direct: %.0f%% failed; %.0f%% prompt",
				through.failed.Load(), through.calls.Load(), used, prompt, refused,
				share(direct.failed.Load(), direct.calls.Load()), share(direct.quick.Load(), direct.light.Load()))
			if through.failed.Load() > 0 || used < 90 || prompt < 90 || refused >= 2 {
				t.Error("want no failure, 90% used, 90% prompt, and under 2% refused upstream")
			}
		})
	}
}
