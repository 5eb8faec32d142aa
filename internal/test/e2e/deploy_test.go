package e2e

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"gopkg.in/yaml.v3"

	"github.com/ratelord/ratelord/internal/provider/github/standin"
	"github.com/ratelord/ratelord/internal/test/testenv"
)

const deployDir = "../../../deploy/"

func deployText(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func deployCheck(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, out)
	}
	return string(out)
}

func TestDeployAlertsPassTheirTests(t *testing.T) {
	t.Parallel()
	promtool, dir := testenv.Need(t, "promtool"), deployDir+"prometheus/"
	deployCheck(t, exec.Command(promtool, "check", "config", "--syntax-only", dir+"prometheus.yml"))
	deployCheck(t, exec.Command(promtool, "check", "rules", dir+"alerts.yml"))
	deployCheck(t, exec.Command(promtool, "test", "rules", dir+"alerts_test.yml"))
	tests := deployText(t, dir+"alerts_test.yml")
	for _, alert := range regexp.MustCompile(`alert: (\w+)`).FindAllStringSubmatch(deployText(t, dir+"alerts.yml"), -1) {
		if !strings.Contains(tests, "alertname: "+alert[1]+"\n") {
			t.Errorf("%s has no test", alert[1])
		}
	}
}

func TestDeployGrafanaQueriesReturnData(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "prometheus", "promtool")
	d := testenv.Start(t, testenv.Options{Policies: dashboardPolicy})
	d.GitHub.Put("/repos/acme/app/labels", standin.Page{Body: "[]"})
	traffic := func() {
		d.Get("/repos/acme/app/labels", "X-Ratelord-Agent: poller")
		d.Get("/repos/acme/app/pulls", "X-Ratelord-Agent: crawler")
		d.Get("/repos/acme/secret", "X-Ratelord-Agent: <script>")
	}
	prometheus := startPrometheus(t, d)

	var dashboard struct {
		Panels []struct {
			Title   string
			Targets []struct{ Expr string }
		}
	}
	if err := json.Unmarshal([]byte(deployText(t, deployDir+"grafana/dashboard.json")), &dashboard); err != nil || len(dashboard.Panels) == 0 {
		t.Fatalf("no panels: %v", err)
	}
	variables := strings.NewReplacer("$__rate_interval", "1m", "$__range", "1h")
	number := regexp.MustCompile(`"value":\[[0-9.]+,"[0-9]`) // and so not NaN
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			query := prometheus + "/api/v1/query?query=" + url.QueryEscape(variables.Replace(target.Expr))
			testenv.Eventually(t, fmt.Sprintf("data in %q from %s", panel.Title, target.Expr), func() bool {
				if number.MatchString(testenv.Send(t.Context(), http.DefaultClient, http.MethodGet, query, "", "Authorization:").Body) {
					return true
				}
				traffic()
				return false
			})
		}
	}

	lint := exec.Command("promtool", "check", "metrics")
	lint.Stdin = strings.NewReader(d.Read("/metrics").Body)
	deployCheck(t, lint)
}

// startPrometheus runs the shipped configuration, with the daemon's address in place of discovery, and returns its URL.
func startPrometheus(t *testing.T, d *testenv.Daemon) string {
	t.Helper()
	config, _, _ := strings.Cut(deployText(t, deployDir+"prometheus/prometheus.yml"), "dns_sd_configs:")
	config = strings.NewReplacer("15s", "250ms", "/run/secrets/prometheus-secret", d.Write("secret", d.MustRun("access", "add", "p", "--role", "viewer")),
		"scheme: https", "", "tls_config:", "#").Replace(config)
	d.Write("alerts.yml", deployText(t, deployDir+"prometheus/alerts.yml"))
	cmd := d.Command("prometheus", "--web.listen-address=127.0.0.1:0", "--storage.tsdb.path="+d.Path("tsdb"),
		"--config.file="+d.Write("prometheus.yml", fmt.Sprintf("%sstatic_configs: [{targets: [%q]}]\n", config, d.Admin)))
	log, err := os.Create(d.Path("prometheus.log"))
	if err != nil {
		t.Fatal(err)
	}
	defer log.Close()
	cmd.Stderr = log
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = cmd.Wait() }) // the end of the test has killed it
	listening := regexp.MustCompile(`"Listening on".* address=(127\.0\.0\.1:\d+)\s`)
	var address []string
	testenv.Eventually(t, "Prometheus to listen", func() bool {
		address = listening.FindStringSubmatch(deployText(t, log.Name()))
		return address != nil
	})
	return "http://" + address[1]
}

func TestDeployUnitIsAccepted(t *testing.T) {
	t.Parallel()
	analyze, unit := testenv.Need(t, "systemd-analyze"), filepath.Join(t.TempDir(), "ratelord.service")
	text := strings.ReplaceAll(deployText(t, deployDir+"systemd/ratelord.service"), "/usr/bin/ratelord", testenv.Binary(t))
	if err := os.WriteFile(unit, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
	// An unknown key or a bad value is only a warning.
	if out := deployCheck(t, exec.Command(analyze, "verify", unit)); strings.Contains(out, "ratelord.service") {
		t.Error(out)
	}
}

func TestDeployFilesParseAndNameOnlyRealFlags(t *testing.T) {
	t.Parallel()
	help := func(words ...string) string {
		return deployCheck(t, exec.Command(testenv.Binary(t), append(words, "--help")...))
	}
	variables := regexp.MustCompile(`RATELORD_([A-Z_]+)`)
	commands := regexp.MustCompile("(?m)(?:^\\s*|`|bin/|sudo )ratelord (access add|ca path|[a-z]+)((?:[^`\n|-]|-[^-]|--[a-z])*)")
	flags := regexp.MustCompile(`--[a-z-]+`)
	serve, checked := help("serve"), 0
	err := filepath.WalkDir(deployDir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() || filepath.Base(filepath.Dir(path)) == "secrets" {
			return err
		}
		text := deployText(t, path)
		if strings.HasSuffix(path, ".yaml") || strings.HasSuffix(path, ".yml") {
			for document := range strings.SplitSeq(text, "\n---\n") {
				if err := yaml.Unmarshal([]byte(document), new(map[string]any)); err != nil {
					t.Errorf("%s: %v", path, err)
				}
			}
		}
		for _, variable := range variables.FindAllStringSubmatch(text, -1) {
			flag := "--" + strings.ReplaceAll(strings.ToLower(variable[1]), "_", "-")
			ofClients := slices.Contains([]string{"--secret", "--server-ca"}, flag)
			if checked++; !ofClients && !strings.Contains(serve, flag+" ") {
				t.Errorf("%s sets %s, but serve has no %s", path, variable[0], flag)
			}
		}
		for _, command := range commands.FindAllStringSubmatch(text, -1) {
			usage := help(strings.Fields(command[1])...)
			for _, word := range append(flags.FindAllString(command[2], -1), "ratelord "+command[1]) {
				if !strings.Contains(usage, word+" ") {
					t.Errorf("%s has %q, whose help does not know %q", path, command[0], word)
				}
			}
		}
		return nil
	})
	if err != nil || checked == 0 {
		t.Fatalf("%d variables checked: %v", checked, err)
	}
}

// The daemon gets the variables and secrets that the Kubernetes manifest gives it, with its files moved to a directory.
func TestDeploySecretsStartTheDaemon(t *testing.T) {
	t.Parallel()
	script, err := filepath.Abs(deployDir + "make-secrets")
	if err != nil {
		t.Fatal(err)
	}
	dir := t.TempDir()
	if err := os.Symlink(testenv.Binary(t), filepath.Join(dir, "ratelord")); err != nil {
		t.Fatal(err)
	}
	makeSecrets := func() string {
		cmd := exec.Command(testenv.Need(t, "sh", "openssl"), script, "ratelord.example.com", "10.0.0.7")
		cmd.Dir, cmd.Env = dir, []string{"PATH=" + dir + ":" + os.Getenv("PATH"), "HOME=" + dir}
		deployCheck(t, cmd)
		return deployText(t, dir+"/secrets/ca.pem") + deployText(t, dir+"/secrets/tls.crt")
	}
	if first := makeSecrets(); makeSecrets() != first {
		t.Fatal("a second run replaced a certificate")
	}

	var env []string
	setting := regexp.MustCompile(`name: (RATELORD_\w+), value: "?([^}"]+)`)
	for _, s := range setting.FindAllStringSubmatch(deployText(t, deployDir+"kubernetes/single/ratelord.yaml"), -1) {
		env = append(env, s[1]+"="+strings.NewReplacer("/etc/ratelord/policies", "../../..", "/etc/ratelord", dir).Replace(s[2]))
	}
	d := testenv.Start(t, testenv.Options{Env: env})
	if deployText(t, d.DataDir+"/ca.pem") != deployText(t, dir+"/secrets/ca.pem") {
		t.Error("the daemon made a CA of its own")
	}
	remotely := func(secret string) testenv.Result {
		cmd := d.Command(testenv.Binary(t), "run", "--", testenv.Need(t, "curl"), "-fsS", "https://api.github.com/emojis")
		cmd.Env = append(cmd.Env,
			"RATELORD_SERVER=https://"+d.Admin, "RATELORD_SERVER_CA="+dir+"/secrets/tls.crt", "RATELORD_SECRET="+secret)
		return d.Exec(cmd)
	}
	wantOutput(t, remotely(d.MustRun("access", "add", "release")), 0)
	wantOutput(t, remotely(""), 1, "secret")
}
