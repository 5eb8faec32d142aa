package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ratelord/ratelord/certs"
	"github.com/ratelord/ratelord/internal/cli/clientenv"
	"github.com/ratelord/ratelord/internal/provider"
)

// exitUnusable is gh's exit code when it has no login. The scripts use it for a missing library.
const exitUnusable = 4

// ownMessage opens the message of an answer that the proxy itself made.
const ownMessage = `"ratelord: `

// A client is a command that prints the headers and the body of an answer.
type client struct {
	name    string
	command []string
	// unusable says what exitUnusable means, and suspect what to look at after a failure.
	unusable, suspect string
}

func clients(t target) []client {
	url, python := t.probeURL(), "python3"
	if runtime.GOOS == "windows" {
		python = "python"
	}
	all := []client{
		{"gh", []string{"gh", "api", "--include", "--hostname", strings.TrimPrefix(t.host, "api."), "rate_limit"},
			"not logged in", "see whether `gh config get http_unix_socket` sends it elsewhere"},
		{"curl", []string{"curl", "--silent", "--show-error", "--include", url},
			"", "look for a proxy, noproxy or cacert line in ~/.curlrc"},
		// git adds /info/refs to the URL, where the query swallows it. It then fails, but its trace has the headers.
		{"git", []string{"git", "-c", "credential.helper=", "ls-remote", url + "?git="},
			"", "see whether `git config --get-regexp '^http'` sets a proxy or an sslBackend"},
		{"python urllib", []string{python, "-c", urllibScript, url},
			"", "see that Python has its ssl module"},
		{"python requests", []string{python, "-c", requestsScript, url},
			"not installed", "see that Python has its ssl module"},
		{"node fetch", []string{"node", "-e", nodeScript, url},
			"this Node has no fetch", "see that Node can read each file that NODE_OPTIONS names"},
		{"wget", []string{"wget", "--server-response", "--content-on-error", "--tries=1", "--output-document=-", url},
			"", "look for a proxy or ca_certificate line in ~/.wgetrc"},
		{"ruby", []string{"ruby", "-rnet/http", "-e",
			"answer = Net::HTTP.get_response(URI(ARGV[0])); puts answer.to_hash, answer.body", url},
			"", "see that Ruby has its openssl library"},
		{"bun", []string{"bun", "-e", nodeScript, url},
			"", "run `bun upgrade`"},
		{"deno", []string{"deno", "eval",
			"const answer = await fetch(Deno.args[0]); console.log([...answer.headers].join(), await answer.text())", url},
			"", "a Deno that ignores NODE_EXTRA_CA_CERTS needs DENO_CERT set to `ratelord ca path`"},
	}
	return slices.DeleteFunc(all, func(c client) bool { return !t.gitHub && (c.name == "gh" || c.name == "git") })
}

const urllibScript = `import sys, urllib.error, urllib.request
try:
    answer = urllib.request.urlopen(sys.argv[1])
except urllib.error.HTTPError as refusal:
    answer = refusal
print(answer.headers, answer.read())`

const requestsScript = `import sys
try:
    import requests
except ImportError:
    sys.exit(4)
answer = requests.get(sys.argv[1])
print(answer.headers, answer.text)`

const nodeScript = `if (typeof fetch !== "function") process.exit(4);
fetch(process.argv[1]).then(async (answer) => console.log([...answer.headers].join(), await answer.text()),
  (error) => console.log(String(error.cause || error)))`

// checkClients tries each client in the environment that `run` would give it.
func checkClients(ctx context.Context, env clientenv.Options, t target) []Check {
	env.DataDir, _ = filepath.Abs(env.DataDir) // Prepare fails if this does
	vars, err := clientenv.Prepare(env)
	if err != nil {
		return []Check{{"clients", Failed, err.Error(), "run as the user who owns " + env.DataDir}}
	}
	// NO_PROXY has its own check, and must not send these requests round the proxy.
	environ := append(clientenv.Apply(os.Environ(), vars), "NO_PROXY=", "no_proxy=",
		"GIT_TRACE_CURL=1", "GIT_TRACE_CURL_NO_DATA=1", "GIT_TERMINAL_PROMPT=0", "GH_NO_UPDATE_NOTIFIER=1",
		"DENO_NO_UPDATE_CHECK=1")
	// git is given the CA only where it has business with a governed host, which for this probe it has.
	environ = append(environ, "GIT_SSL_CAINFO="+certs.Path(env.DataDir))
	all := clients(t)
	checks := make([]Check, len(all))
	var wg sync.WaitGroup
	for i, c := range all {
		wg.Go(func() { checks[i] = c.try(ctx, environ, env) })
	}
	wg.Wait()
	return checks
}

func (c client) try(ctx context.Context, environ []string, env clientenv.Options) Check {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, c.command[0], c.command[1:]...)
	cmd.Env, cmd.WaitDelay = environ, time.Second
	cmd.Dir = env.DataDir // no project's modules or settings
	out, err := cmd.CombinedOutput()
	switch {
	case strings.Contains(strings.ToLower(string(out)), decisionHeader), strings.Contains(string(out), ownMessage):
		return Check{Name: c.name, Result: OK, Detail: "goes through the proxy"}
	case errors.Is(err, exec.ErrNotFound):
		return Check{Name: c.name, Result: Skipped, Detail: "not installed"}
	case c.unusable != "" && cmd.ProcessState.ExitCode() == exitUnusable:
		return Check{Name: c.name, Result: Skipped, Detail: c.unusable}
	}

	detail := strings.TrimSpace(string(out))
	detail = provider.Redact(detail[strings.LastIndexByte(detail, '\n')+1:])
	if password, _ := env.Proxy.User.Password(); password != "" {
		detail = strings.NewReplacer(env.Proxy.User.String(), "…", password, "…").Replace(detail)
	}
	detail = fmt.Sprintf("%.200s", detail)
	switch {
	case ctx.Err() != nil:
		detail = "no answer in " + probeTimeout.String()
	case strings.Contains(strings.ToLower(detail), "certificate"):
		return Check{c.name, Failed, detail, certs.TrustAdvice(env.DataDir)}
	case err != nil:
		detail = cmp.Or(detail, err.Error())
	default:
		detail = "no answer came through the proxy: " + detail
	}
	return Check{c.name, Failed, detail, c.suspect}
}
