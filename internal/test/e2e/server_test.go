//go:build linux

package e2e

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/ratelord/ratelord/internal/provider/github/standin"
	"github.com/ratelord/ratelord/internal/test/testenv"
)

// secondNetwork makes a network namespace that reaches this one at 10.7.0.1, and returns the command that enters it.
func secondNetwork(r rig) (enter string) {
	holder := r.Command("sleep", "300")
	holder.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}
	r.must(holder.Start())
	enter = fmt.Sprintf("nsenter -t %d -n ", holder.Process.Pid)
	wantOutput(r.t, r.Exec(r.Command("sh", "-ec", fmt.Sprintf(`ip link add here type veth peer name there netns %d
ip address add 10.7.0.1/24 dev here; ip link set here up
%s sh -ec 'ip address add 10.7.0.2/24 dev there; ip link set there up; ip link set lo up'`, holder.Process.Pid, enter))), 0)
	return enter
}

func TestTheServersPageRunsAsWritten(t *testing.T) {
	if !isolated(t, "ip", "nsenter", "unshare", "bash", "gh", "curl", "openssl", "tar") {
		return
	}
	front := testenv.StartGitHub(t, standin.Options{Hosts: []string{"registry.npmjs.org"}})
	r := rig{testenv.New(t, testenv.Options{GitHub: front}), t}
	enter := secondNetwork(r)
	t.Cleanup(func() { _ = exec.Command(testenv.Binary(t), "--data-dir", r.DataDir, "stop").Run() })
	// The client has no data directory, and finds the server in a hosts file of its own.
	hosts, path := r.Write("hosts", "127.0.0.1 localhost\n10.7.0.1 ratelord.example.com\n"), filepath.Dir(testenv.Binary(t))+":"+os.Getenv("PATH")
	onClient := func(script string) testenv.Result {
		cmd := r.Command("sh", "-c", enter+`unshare -m bash -euc "mount --bind `+hosts+` /etc/hosts; $0"`, script)
		cmd.Dir = r.Path("")
		cmd.Env = append([]string{
			"PATH=" + path, "HOME=" + r.Path("client"), "SERVER=ratelord.example.com", "SSL_CERT_FILE=" + r.Path("upstream.pem"),
		}, withToken...)
		return r.Exec(cmd)
	}

	var said, exports string
	for _, block := range regexp.MustCompile("(?s)```sh (server|client)\n(.*?)```").FindAllStringSubmatch(deployText(t, "../../../docs/server.md"), -1) {
		var result testenv.Result
		if block[1] == "client" {
			result = onClient(exports + block[2])
			exports += strings.Join(regexp.MustCompile(`(?m)^export .*\n`).FindAllString(block[2], -1), "")
		} else {
			cmd := r.Command("bash", "-euc", block[2])
			cmd.Dir, cmd.Env = r.Path(""), append(cmd.Env, "PATH="+path, "SERVER=ratelord.example.com")
			result = r.Exec(cmd)
		}
		wantOutput(t, result, 0)
		said += result.Stdout
	}
	r.mentions(said, "Nothing is wrong", `"login":`, "ci-7 is paused until", "revoked (by on-call)", "Handed over")
	r.equal("calls that were tunnelled to the registry", slices.ContainsFunc(front.RequestsTo("/left-pad"),
		func(sent standin.Request) bool { return sent.Host == "registry.npmjs.org" }), true)
	r.mentions(r.Exec(r.Command("tar", "-tzf", r.Path("backup.tar.gz"))).Stdout, "ca-key.pem", "access.json", "overrides.json")

	as := func(who string) string { return exports + "export RATELORD_SECRET=$(cat " + who + ".secret)\n" }
	wantOutput(t, onClient(as("ada")+"ratelord status"), 1, "secret")
	wantOutput(t, onClient(as("ci")+"ratelord resume ci-7"), 1, "operator")
	wantOutput(t, onClient(as("ci")+"ratelord run --agent release -- true"), 1, `is for the agent "ci-*"`)
	wantOutput(t, onClient(as("ci")+"ratelord run -- curl -sS https://example.com/"), 56, "--allow-host example.com")
	r.Event("access_denied")
}

// startServer has a certificate for 127.0.0.1, and returns the variables by which a machine finds it with a secret.
func startServer(t *testing.T, policies string, grant ...string) (r rig, remote []string) {
	r = rig{testenv.New(t, testenv.Options{Policies: policies, Flags: []string{"--require-access"}}), t}
	makeCertificate(r, "first")
	r.AddEnv("RATELORD_TLS_CERT="+r.Path("tls.crt"), "RATELORD_TLS_KEY="+r.Path("tls.key"))
	r.Restart()
	secret := strings.TrimSpace(r.MustRun(append([]string{"access", "add"}, grant...)...))
	return r, append([]string{
		"PATH=" + filepath.Dir(testenv.Binary(t)) + ":" + os.Getenv("PATH"), "HOME=" + r.Path("client"),
		"RATELORD_SERVER=https://" + r.Admin, "RATELORD_SERVER_CA=" + r.Path("tls.crt"), "RATELORD_SECRET=" + secret,
	}, withToken...)
}

func makeCertificate(r rig, name string) {
	wantOutput(r.t, r.Exec(r.Command(testenv.Need(r.t, "openssl"), "req", "-x509", "-newkey", "ec", "-pkeyopt",
		"ec_paramgen_curve:P-256", "-nodes", "-days", "90", "-subj", "/CN="+name, "-addext", "subjectAltName=IP:127.0.0.1",
		"-out", r.Path("tls.crt"), "-keyout", r.Path("tls.key"))), 0)
}

func TestACertificateIsRenewedInPlace(t *testing.T) {
	t.Parallel()
	r, _ := startServer(t, "", "ci")
	makeCertificate(r, "second")
	for _, address := range []string{r.Listen, r.Admin} {
		r.until("the new certificate on "+address, func() bool {
			conn, err := tls.Dial("tcp", address, &tls.Config{InsecureSkipVerify: true})
			r.must(err)
			defer conn.Close()
			return conn.ConnectionState().PeerCertificates[0].Subject.CommonName == "second"
		})
	}
}

func TestTheActionSetsAJobUpAndItsHoldsAreNotices(t *testing.T) {
	if !isolated(t, "gh", "node") {
		return
	}
	r, remote := startServer(t, holdEveryCall, "ci-*")
	step := r.Command(deployDir + "action/set-up")
	step.Env = append(remote, "SERVER_CA="+deployText(t, r.Path("tls.crt")), "RATELORD_SERVER_CA=", "AGENT=ci-42", "URGENCY=",
		"MAX_WAIT=10m", "RUNNER_TEMP="+r.Path(""), "GITHUB_JOB=build", "GITHUB_ENV="+r.Path("github.env"))
	wantOutput(t, r.Exec(step), 0, "::add-mask::")
	t.Cleanup(func() { os.RemoveAll(r.Path("client")) }) // which ends the relay

	job := append(slices.Clone(remote[:2]), "GITHUB_ACTIONS=true")
	for lines := bufio.NewScanner(strings.NewReader(deployText(t, r.Path("github.env")))); lines.Scan(); {
		job = append(job, lines.Text())
	}
	later := func(script string) testenv.Result {
		cmd := r.Command("sh", "-ec", script)
		cmd.Env = slices.Concat(job, withToken)
		return r.Exec(cmd)
	}
	wantOutput(t, later("gh api emojis"), 0)
	r.Event("intent_decided", "agent_id", "ci-42", "workload_id", "build", "max_wait_seconds", 600)
	wantOutput(t, later(`ratelord run -- node -e 'fetch("https://api.github.com/emojis").then(r => console.log(r.status))'`),
		0, "200", "::notice title=ratelord::holding GET /emojis")
}

func TestAccessIsTakenFromOpenConnectionsOnEveryNode(t *testing.T) {
	t.Parallel()
	github, flags := testenv.StartGitHub(t, standin.Options{}), []string{"--require-access", "--redis", "redis://" + startRedis(t).addr()}
	a := rig{testenv.Start(t, testenv.Options{GitHub: github, Flags: flags}), t}
	b := rig{testenv.Start(t, testenv.Options{GitHub: github, Flags: flags}), t}
	runner := b.ClientAs(url.UserPassword("ci-1", strings.TrimSpace(a.MustRun("access", "add", "ci-*"))))
	works := func() bool {
		return testenv.Send(t.Context(), runner, http.MethodGet, anyPath, "").Status == http.StatusOK
	}
	b.until("the secret to reach the other node", works)
	a.MustRun("hosts", "add", "gitlab.com")
	b.until("the host to reach it too", func() bool { return slices.Contains(b.Status().Hosts, "gitlab.com") })
	a.MustRun("access", "revoke", "ci-*")
	b.until("the secret to end there", func() bool { return !works() })
}

func TestWrongSecretsNeverLockOutTheRightOne(t *testing.T) {
	testenv.Slow(t)
	r := startRig(t, standin.Options{}, "", "--require-access")
	right := r.ClientAs(url.UserPassword("ada", strings.TrimSpace(r.MustRun("access", "add", "ada"))))
	concurrently(16, func(i int) {
		wrong := r.ClientAs(url.UserPassword("ada", fmt.Sprint("guess-", i)))
		if testenv.Send(t.Context(), wrong, http.MethodGet, anyPath, "").Status == http.StatusOK {
			t.Error("a guess was let in")
		}
		right.CloseIdleConnections()
		if reply := testenv.Send(t.Context(), right, http.MethodGet, anyPath, ""); reply.Status != http.StatusOK {
			t.Error(reply)
		}
	})
	if denials := len(r.Events("access_denied")); denials == 0 || denials >= 16 {
		t.Errorf("%d of 16 denials were recorded, want a few", denials)
	}
}

func TestANodeThatStopsFailsItsHealthCheckFirstAndKeepsWhatItHolds(t *testing.T) {
	t.Parallel()
	github, flags := testenv.StartGitHub(t, standin.Options{}), []string{"--redis", "redis://" + startRedis(t).addr()}
	a := rig{testenv.Start(t, testenv.Options{GitHub: github, Policies: holdEveryCall, Flags: flags}), t}
	testenv.Start(t, testenv.Options{GitHub: github, Policies: holdEveryCall, Flags: flags})
	a.until("the nodes to meet", func() bool { return len(a.Status().Fleet.Nodes) == 2 })
	held := a.later(anyPath)
	a.Event("intent_submitted", "path", anyPath)
	a.Signal(syscall.SIGTERM)
	a.until("the health check to fail", func() bool { return a.Read("/healthz").Status == http.StatusServiceUnavailable })
	a.answered(held(), http.StatusOK)
	a.equal("exit code", a.Wait(), 0)
}
