//go:build unix

package e2e

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/ratelord/ratelord/internal/provider/github/standin"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/test/testenv"
)

// failsToServe checks that serve ends with one message that has all the parts.
func (r rig) failsToServe(flags []string, code int, parts ...string) {
	r.t.Helper()
	result := r.Run(append([]string{"serve", "--connect-to", r.GitHub.Addr()}, flags...)...)
	if result.Code != code || strings.Count("\n"+result.Stderr, "\nratelord: ") != 1 || result.Stdout != "" {
		r.t.Fatalf("serve %q: want exit code %d and one message, got %v", flags, code, result)
	}
	r.mentions(result.Stderr, parts...)
}

func TestServeNamesWhatIsWrongAndTheFix(t *testing.T) {
	r := startRig(t, standin.Options{}, "")
	r.failsToServe(nil, 1, r.DataDir, "in use", "ratelord stop", "--data-dir")
	elsewhere := func(flags ...string) []string { return append([]string{"--data-dir", r.Path("other")}, flags...) }
	r.failsToServe(elsewhere("--listen", r.Listen), 1, r.Listen+" is already in use", "--listen")
	r.failsToServe(elsewhere("--admin", r.Admin), 1, r.Admin+" is already in use", "--admin")
	r.failsToServe(elsewhere("--listen", "7467"), 1, "HOST:PORT")
	r.failsToServe(elsewhere("--data-dir", r.Write("file", "")+"/data"), 1, "not writable", "--data-dir")
	r.failsToServe(elsewhere("--data-dir", r.Path(strings.Repeat("long", 30))), 1, "shorter --data-dir")
	r.failsToServe(elsewhere("--policies", r.Path("absent.yaml")), 1, "absent.yaml")
	r.failsToServe(elsewhere("--policies", r.Write("empty.yaml", "")), 1, "empty.yaml")
	r.failsToServe(elsewhere("--upstream-ca", r.Write("not.pem", "text")), 1, "not.pem")
	r.failsToServe([]string{"--data-dir", r.Path("untouched"), "--host", "https://ghe.example.com/api/v3"}, 2, "--host", "no scheme")
	if _, err := os.Stat(r.Path("untouched")); err == nil {
		t.Error("a mistyped host left a data directory, whose CA would refuse the right one")
	}
	r.failsToServe(elsewhere("--retain", "soon"), 2, "30d")
	r.failsToServe(elsewhere("--upstream-timeout", "-1s"), 2, "--upstream-timeout")

	r.answered(r.Get(anyPath, "X-Ratelord-Urgency: yesterday"), http.StatusBadRequest, "X-Ratelord-Urgency")
	r.passes(anyPath)
	r.answered(r.Read("/healthz"), http.StatusOK)
	r.mentions(r.Log(), r.Listen, r.Admin, "run --agent")

	r.stopCleanly()
}

func TestASharedDataDirectoryIsNotTakenFromOtherUsers(t *testing.T) {
	t.Parallel()
	r := rig{testenv.New(t, testenv.Options{}), t}
	const shared = fs.ModeDir | fs.ModeSticky | 0o777
	r.must(os.Mkdir(r.DataDir, 0o700))
	r.must(os.Chmod(r.DataDir, shared))
	r.Restart()
	for name, mode := range map[string]fs.FileMode{".": shared, "ledger": fs.ModeDir | 0o700, "ratelord.sock": fs.ModeSocket | 0o600} {
		info, err := os.Stat(filepath.Join(r.DataDir, name))
		r.must(err)
		r.equal("mode of "+name, info.Mode(), mode)
	}
}

func TestAnUpstreamThatCannotBeReachedOrTrustedGives502(t *testing.T) {
	t.Parallel()
	dead, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer dead.Close()
	go func() {
		for conn, err := dead.Accept(); err == nil; conn, err = dead.Accept() {
			conn.Close()
		}
	}()
	stranger := testenv.StartGitHub(t, standin.Options{})
	for address, advice := range map[string]string{dead.Addr().String(): "cannot reach api.github.com", stranger.Addr(): "--upstream-ca"} {
		r := rig{testenv.Start(t, testenv.Options{Flags: []string{"--connect-to", address}}), t}
		r.answered(r.Get(anyPath), http.StatusBadGateway, `"message"`, advice)
		r.answered(r.Read("/healthz"), http.StatusOK)
		r.Event("provider_error")
		r.settles()
	}
	if n := len(stranger.Requests()); n > 0 {
		t.Errorf("%d requests went to a server that is not trusted", n)
	}
}

func TestAClientThatDistrustsTheCAIsExplainedInTheLog(t *testing.T) {
	r := startRig(t, standin.Options{}, "")
	wary := r.ClientAs(nil)
	wary.Transport.(*http.Transport).TLSClientConfig = &tls.Config{RootCAs: x509.NewCertPool()}
	r.answered(testenv.Send(t.Context(), wary, http.MethodGet, anyPath, ""), 0, "certificate")
	r.until("advice in the log", func() bool { return strings.Contains(r.Log(), "trust") })
	r.mentions(r.Log(), "ca.pem")
	r.passes(anyPath)
}

func TestFlagsAreAlsoVariables(t *testing.T) {
	t.Parallel()
	r := rig{testenv.Start(t, testenv.Options{
		Env:   []string{"RATELORD_HOST=API.github.com., ghe.example.com:443", "RATELORD_SHADOW=true", "RATELORD_NO_OWN_CALLS=1", "RATELORD_RETAIN=nonsense"},
		Flags: []string{"--shadow=false", "--retain", "7d"},
	}), t}
	r.equal("hosts", r.Status().Hosts, []string{"api.github.com", "ghe.example.com"})
	r.equal("shadow, where the flag outranks the variable", r.Status().Shadow, false)
	r.passes(anyPath)
	r.equal("requests upstream", r.sent("/"), 1)
	r.failsToServe(nil, 2, "RATELORD_RETAIN", "30d")
}

func TestListeningBeyondLoopbackNeedsItsGuards(t *testing.T) {
	t.Parallel()
	if !testenv.Isolated(t) {
		return
	}
	r := rig{testenv.New(t, testenv.Options{}), t}
	for _, address := range []string{"0.0.0.0:0", ":0", "[::]:0"} {
		r.failsToServe([]string{"--listen", address}, 1, "beyond loopback", "--passwords")
		r.failsToServe([]string{"--admin", address}, 1, "beyond loopback", "--admin-token-file")
	}
	r.failsToServe([]string{"--listen", ":0", "--passwords", r.Write("none", "# nobody\n")}, 1, "none")
	r.failsToServe([]string{"--admin", ":0", "--admin-token-file", r.Write("blank", "\n")}, 1, "is empty")

	const password, adminToken = "a-long-made-up-password", "a-long-made-up-admin-token"
	r = rig{testenv.Start(t, testenv.Options{
		Env:   []string{"RATELORD_ADMIN_TOKEN=" + adminToken},
		Flags: []string{"--listen", "0.0.0.0:0", "--admin", "0.0.0.0:0", "--passwords", r.Write("passwords", "ci:"+password+":normal\n")},
	}), t}
	for _, address := range []*string{&r.Listen, &r.Admin} {
		_, port, _ := net.SplitHostPort(*address)
		*address = "127.0.0.1:" + port
	}
	for _, login := range []*url.Userinfo{nil, url.UserPassword("ci", "wrong"), url.UserPassword("release", password)} {
		r.answered(testenv.Send(t.Context(), r.ClientAs(login), http.MethodGet, anyPath, ""), 0, "Proxy Authentication Required")
	}
	r.equal("requests upstream", r.sent("/"), 0)
	r.Client = r.ClientAs(url.UserPassword("ci", password))
	id := r.passes(anyPath, fromAgent("release"), "X-Ratelord-Urgency: high").Header.Get("X-Ratelord-Intent")
	r.Event("intent_decided", "intent_id", id, "agent_id", "ci", "urgency", "normal")

	r.answered(r.Read("/healthz"), http.StatusOK)
	for _, route := range []string{"/", "/status", "/metrics", "/events"} {
		r.answered(r.Read(route), http.StatusUnauthorized)
		r.answered(r.Read(route, bearing(adminToken)), http.StatusOK)
	}
	r.keepsSecret(password, adminToken)
}

func TestNodesShareTheCAOfADirectory(t *testing.T) {
	first := startRig(t, standin.Options{}, "")
	second := rig{testenv.Start(t, testenv.Options{Flags: []string{"--ca-dir", first.DataDir}}), t}
	second.Restart()
	first.Listen = second.Listen
	second.answered(testenv.Send(t.Context(), first.ClientAs(nil), http.MethodGet, anyPath, ""), http.StatusOK)
	second.equal("requests through the second", second.sent(anyPath), 1)

	first.stopCleanly()
	first.failsToServe([]string{"--ca-dir", second.Path("another")}, 1, "a CA of its own")
	second.passes(anyPath)
}

func TestSIGTERMFinishesWhatIsInFlightAndRefusesWhatIsHeld(t *testing.T) {
	r := startRig(t, standin.Options{}, `
policies:
  - {id: slow, scope: global, rules: [{name: wait, condition: "agent.id == 'held'", action: shape, params: {wait_seconds: 300}}]}`)
	release := r.stall("/slow")
	inFlight, held := r.later("/slow"), r.later("/held", fromAgent("held"), "X-Ratelord-Max-Wait: 600")
	r.until("one in flight and one held", func() bool { return r.sent("/slow") == 1 && r.pool("core").Held == 1 })

	r.Signal(syscall.SIGTERM)
	refusal := r.refused(held(), "shutting_down")
	r.mentions(refusal.Body, "secondary rate limit")
	if refusal.Header.Get("Retry-After") == "" {
		t.Error("the refusal has no Retry-After")
	}
	r.answered(r.Read("/healthz"), http.StatusServiceUnavailable, "stopping")
	release()
	id := r.answered(inFlight(), http.StatusOK).Header.Get("X-Ratelord-Intent")
	r.equal("exit code", r.Wait(), 0)
	r.equal("held requests sent", r.sent("/held"), 0)

	r.Restart()
	r.Event("usage_observed", "intent_id", id, "outcome", "answered")
}

func TestShadowRecordsAndEnforcesNothing(t *testing.T) {
	r := startRig(t, coreQuota(4, 0), `
policies:
  - {id: p, scope: global, rules: [{name: no, condition: "agent.id == 'banned'", action: deny}]}`, "--shadow").withBot()
	r.passes(anyPath, fromAgent("banned"))
	r.Event("intent_decided", "agent_id", "banned", "decision", "deny", "rule", "p/no", "shadow", true)
	r.declare(plan("banned", 1), "approve")

	r.GitHub.Spend(testenv.Owner, "core", 4)
	for range 3 {
		r.answered(r.Get(anyPath), http.StatusForbidden, "for user ID")
	}
	r.equal("refusals that were GitHub's own", r.GitHub.Refusals(), 3)
	r.mentions(r.Log(), "shadowing")
}

// keepsSecret stops the daemon, and looks for each secret in its routes, its log and its files.
func (r rig) keepsSecret(secrets ...string) {
	r.t.Helper()
	places := map[string]string{}
	routes := []string{"/status?chart=1", "/events?limit=10000", "/identities", "/metrics", "/records"}
	for _, by := range []string{"agent", "workload", "identity", "scope", "route"} {
		routes = append(routes, "/report?by="+by)
	}
	for _, e := range r.Events("intent_decided") {
		routes = append(routes, fmt.Sprint("/explain/", e["intent_id"]))
	}
	for _, route := range routes {
		places[route] = r.route(route)
	}
	r.Kill() // which leaves the newest events unpacked
	places["the log"] = r.Log()
	for _, when := range []string{"after a kill", "after a stop"} {
		r.must(filepath.WalkDir(r.DataDir, func(path string, entry fs.DirEntry, err error) error {
			if err != nil || !entry.Type().IsRegular() {
				return err
			}
			data, err := os.ReadFile(path)
			places[path+" "+when] = strings.TrimRight(string(data), "\x00")
			return err
		}))
		r.Restart()
		r.stopCleanly()
	}
	for place, text := range places {
		for _, secret := range secrets {
			if strings.Contains(strings.ToLower(text), strings.ToLower(secret)) {
				r.t.Errorf("%s holds %s", place, secret)
			}
		}
	}
}

func TestNoTokenIsWrittenAnywhere(t *testing.T) {
	r := startRig(t, standin.Options{}, "").withBot()
	seen, bad, misplaced := standin.Token("grace", 1), standin.Token(standin.BadOwner, 1), standin.Token("linus", 1)
	basic := base64.StdEncoding.EncodeToString([]byte("x-access-token:" + seen))
	r.passes(anyPath)
	r.passes(anyPath, "Authorization: Basic "+basic)
	r.answered(r.Get(anyPath, bearing(bad)), http.StatusUnauthorized)
	r.answered(r.Post(anyPath+"/issues?access_token=in-the-query", `{"title": "in-the-body"}`), http.StatusCreated)
	r.passes("/repos/acme/" + misplaced)
	for _, header := range []string{"X-Ratelord-Agent", "X-Ratelord-Workload", "X-Ratelord-Scope", "X-Ratelord-Urgency", "X-Ratelord-Intent", "User-Agent"} {
		if reply := r.Get("/meta", header+": "+misplaced); strings.Contains(reply.Body, misplaced) {
			t.Errorf("the answer to a token in %s repeats it", header)
		}
	}
	testenv.Send(t.Context(), r.ClientAs(url.UserPassword(misplaced, seen)), http.MethodGet, anyPath, "")
	mistaken := plan("planner", 1)
	mistaken.Identity = misplaced
	r.mentions(fmt.Sprint(r.Call(http.MethodPost, "/intent", mistaken, nil)), "looks like a token")
	r.must(r.Call(http.MethodPost, "/identities/resolve", api.ResolveRequest{Token: seen}, nil))
	r.GitHub.Handle(func(http.ResponseWriter, *http.Request) bool { panic(http.ErrAbortHandler) })
	r.answered(r.Get(anyPath+"?access_token=in-the-query"), http.StatusBadGateway)
	r.GitHub.Handle(nil)

	for name, mode := range map[string]fs.FileMode{".": 0o700, "ca-key.pem": 0o600, "ratelord.sock": 0o600, "github.sock": 0o600} {
		info, err := os.Stat(filepath.Join(r.DataDir, name))
		r.must(err)
		r.equal("mode of "+name, info.Mode().Perm(), mode)
	}
	r.keepsSecret(testenv.Token, seen, bad, misplaced, basic, "in-the-query", "in-the-body")
}
