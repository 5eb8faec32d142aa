//go:build unix

package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/ratelord/ratelord/internal/provider/github/standin"
	"github.com/ratelord/ratelord/internal/test/testenv"
)

const (
	matrixCalls = 200
	nodeModules = "testdata/node/node_modules/"
)

var runtimes = map[string]string{
	"node20": "node20/bin/node", "node24": "node24/bin/node", "node26": "node26/bin/node",
	"bun": "@oven/bun-linux-x64/bin/bun", "deno": "@deno/linux-x64-glibc/deno",
}

// needRuntime returns the path of a JavaScript runtime that npm has installed beside the libraries.
func needRuntime(t *testing.T, name string) string {
	path, err := filepath.Abs(nodeModules + runtimes[name])
	if _, missing := os.Stat(path); err != nil || missing != nil {
		testenv.Missing(t, name+" for Linux on x64 (npm ci --prefix internal/test/e2e/testdata/node)")
	}
	return path
}

// needLibrary takes a command that fails where a library is missing.
func needLibrary(t *testing.T, library string, command ...string) {
	if exec.Command(testenv.Need(t, command[0]), command[1:]...).Run() != nil {
		testenv.Missing(t, library)
	}
}

// wantAllCounted checks that a script, under `run`, makes its calls with no failure, each once and under its agent's name.
// It is given the number of calls as $N.
func wantAllCounted(t *testing.T, d *testenv.Daemon, script string, flags ...string) {
	t.Helper()
	script = fmt.Sprintf("N=%d; %s", matrixCalls, script)
	r := d.Run(slices.Concat([]string{"run", "--agent", "me"}, flags, []string{"--", "sh", "-ec", script})...)
	if r.Code != 0 {
		t.Fatalf("exit code %d: %.3000s", r.Code, r.Stderr)
	}
	recorded, sent := d.Events("intent_decided", "agent_id", "me"), len(d.GitHub.RequestsTo("/repos/"))
	if len(recorded) != matrixCalls || sent != matrixCalls {
		t.Errorf("of %d calls the ledger has %d under the agent's name, and GitHub got %d", matrixCalls, len(recorded), sent)
	}
}

func startUnpaced(t *testing.T, flags ...string) *testenv.Daemon {
	return testenv.Start(t, testenv.Options{Policies: unpaced, Flags: flags, Env: append([]string{"DENO_NO_UPDATE_CHECK=1"}, withToken...)})
}

func TestClientMatrix(t *testing.T) {
	t.Parallel()
	const (
		urls   = `$(seq -f https://api.github.com/repos/o/%g $N)`
		python = debianPython + " testdata/clients/calls.py $N "
		ruby   = "ruby testdata/clients/calls.rb $N "
	)
	module := func(name string) []string { return []string{debianPython, "-c", "import " + name} }
	for _, c := range []struct {
		name, script string
		// need fails where the client is missing.
		need  []string
		flags []string
	}{
		{"gh", `gh api --paginate 'repos/o/r/issues?per_page=1'`, []string{"gh", "--version"}, nil},
		{"curl", `curl -sSf -H "Authorization: Bearer $GH_TOKEN" ` + urls, []string{"curl", "--version"}, nil},
		{"wget", `wget -nv -O- --tries=1 --header "Authorization: Bearer $GH_TOKEN" ` + urls, []string{"wget", "--version"}, nil},
		{"git", `seq -f https://github.com/repos/%g.git $N | xargs -n1 -P2 git ls-remote`, []string{"git", "--version"}, []string{"--host", "github.com"}},
		{"urllib", python + "urllib", module("ssl"), nil},
		{"requests", python + "requests", module("requests"), nil},
		{"httpx", python + "httpx", module("httpx"), nil},
		{"PyGithub", python + "pygithub", module("github"), nil},
		{"aiohttp", python + "aiohttp", module("aiohttp"), nil},
		{"urllib3", python + "urllib3", module("urllib3"), nil},
		{"Net::HTTP", ruby + "net-http", []string{"ruby", "--version"}, nil},
		{"octokit.rb", ruby + "octokit-rb", []string{"ruby", "-roctokit", "-e", ""}, nil},
		{"php-curl", "php testdata/clients/calls.php $N", []string{"php", "-r", "curl_init();"}, nil},
		{"LWP", "perl testdata/clients/calls.pl $N", []string{"perl", "-MLWP::Protocol::https", "-e1"}, nil},
	} {
		t.Run(c.name, func(t *testing.T) {
			if needLibrary(t, c.name, c.need...); isolated(t) {
				d := startUnpaced(t, c.flags...)
				d.GitHub.Put("/repos/o/r/issues", standin.Page{Items: slices.Repeat([]string{"{}"}, matrixCalls)})
				wantAllCounted(t, d, c.script)
			}
		})
	}
}

func TestJavaScriptMatrix(t *testing.T) {
	t.Parallel()
	libraries := []string{"fetch", "https", "https-agent", "octokit", "axios", "actions-github", "actions-http-client", "https-proxy-agent"}
	for name := range runtimes {
		t.Run(name, func(t *testing.T) {
			command := []string{needRuntime(t, name)}
			if !isolated(t) {
				return
			}
			if name == "deno" {
				command = append(command, "run", "--allow-all")
			}
			d := startUnpaced(t)
			for _, library := range libraries {
				r := d.Run(slices.Concat([]string{"run", "--agent", library, "--"}, command, []string{"testdata/node/calls.mjs", fmt.Sprint(matrixCalls), library})...)
				recorded, sent := d.Events("intent_decided", "agent_id", library), d.GitHub.RequestsTo("/repos/"+library+"/")
				if r.Code != 0 || len(recorded) != matrixCalls || len(sent) != matrixCalls {
					t.Errorf("%s: the ledger has %d calls and GitHub got %d: %.700s", library, len(recorded), len(sent), r)
				}
			}
		})
	}
}

func TestJavaByTheRecipes(t *testing.T) {
	t.Parallel()
	t.Run("base URL", func(t *testing.T) {
		if isolated(t, "java", "javac") {
			d := startUnpaced(t)
			wantAllCounted(t, d, "java testdata/clients/Calls.java $N http://"+d.Listen+"/-/me:x")
		}
	})
	t.Run("own port", func(t *testing.T) {
		if !isolated(t, "java", "javac", "keytool") {
			return
		}
		d := startUnpaced(t)
		recipe := codeAfter(t, "clients.md", "For Java the simplest way")
		recipe = strings.NewReplacer("ratelord ", testenv.Binary(t)+" ", "roots.p12", d.Path("roots.p12"),
			"-jar bot.jar", fmt.Sprint("testdata/clients/Calls.java ", matrixCalls, " https://api.github.com")).Replace(recipe)
		wantOutput(t, d.Exec(d.Command("sh", "-ec", recipe)), 0)
		if n := len(d.Events("intent_decided", "agent_id", "bot")); n != matrixCalls {
			t.Errorf("the ledger has %d calls", n)
		}
	})
}

// codeAfter returns the block of code that follows some words in a page of the manual.
func codeAfter(t *testing.T, page, words string) string {
	text, err := os.ReadFile("../../../docs/" + page)
	_, rest, found := strings.Cut(string(text), words)
	parts := strings.SplitN(rest, "```", 3)
	if err != nil || !found || len(parts) < 3 {
		t.Fatalf("%s has no code after %q: %v", page, words, err)
	}
	_, code, _ := strings.Cut(parts[1], "\n")
	return code
}

// github.com is only tunnelled, so it plays a server of the user's own, with a private certificate.
func TestClientsKeepTheirOwnRoots(t *testing.T) {
	if !isolated(t, "curl", "git", "wget", "openssl") {
		return
	}
	const lsRemote = " ls-remote https://github.com/o/r.git"
	for _, flags := range [][]string{nil, {"--host", "ghes.example"}} {
		d := testenv.Start(t, testenv.Options{Flags: flags})
		own := d.Write("roots/own.pem", string(d.GitHub.CertPEM()))
		wantOutput(t, d.Exec(d.Command("openssl", "rehash", filepath.Dir(own))), 0)
		scripts := map[string]string{
			"SSL_CERT_DIR=" + filepath.Dir(own):                                "curl -sS https://github.com/",
			"GIT_SSL_CAINFO=" + own:                                            "git" + lsRemote,
			"SYSTEM_WGETRC=" + d.Write("wgetrc", "ca_certificate = "+own+"\n"): "wget -O- https://github.com/repos/o/r",
			"GIT_CONFIG_GLOBAL=" + d.Write("gitconfig", "[http \"https://github.com/\"]\nsslCAInfo = "+own): "git" + lsRemote,
		}
		if flags == nil {
			scripts["OWN="+own] = "git -c http.sslCAInfo=$OWN" + lsRemote
		}
		for variable, script := range scripts {
			cmd := d.Command(testenv.Binary(t), "run", "--", "sh", "-c", script)
			cmd.Env = append(cmd.Env, variable)
			if r := d.Exec(cmd); r.Code != 0 {
				t.Errorf("%s with %q: %v", variable, flags, r)
			}
		}
	}
}
