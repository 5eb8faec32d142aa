// Package clientenv works out the environment that sends unmodified clients through the proxy.
package clientenv

import (
	"bytes"
	"cmp"
	_ "embed"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/util/atomicfile"
)

var (
	//go:embed preload.cjs
	nodePreload []byte
	//go:embed preload.rb
	rubyPreload []byte
)

// rubyHTTPS replaces net/https, which would load the real net/http by a relative path.
const rubyHTTPS = "require \"net/http\"\nrequire \"openssl\"\n"

// phpSettings are read after php.ini. PHP's curl heeds no variable by itself.
const phpSettings = "curl.cainfo=${SSL_CERT_FILE}\nopenssl.cafile=${SSL_CERT_FILE}\n"

const (
	// AgentVar tells ratelord's own commands whose environment they run in.
	AgentVar = "RATELORD_AGENT"
	// hostsVar tells the preloads, Ruby's too, which hosts are governed. It also marks an environment as ours.
	hostsVar = "RATELORD_NODE_HOSTS"
	waitVar  = "RATELORD_NODE_WAIT"
	// envProxyVar brings in node:https on Bun and Deno.
	envProxyVar = "NODE_USE_ENV_PROXY"
)

// A Var is an environment variable. One with no value is to be unset.
type Var struct{ Name, Value string }

// Options describe a daemon, and the environment to build on.
type Options struct {
	DataDir string
	// Remote says that DataDir only holds the CA of a daemon on another machine.
	Remote bool
	Proxy  *url.URL
	Hosts  []string
	// Agent, RunCap and MaxWait repeat what Proxy stands for, since it need not hold a login.
	Agent, RunCap string
	MaxWait       *time.Duration
	Getenv        func(name string) string
}

// Prepare writes the files that clients need into the data directory, and returns the variables to set.
// Applied to its own result it changes nothing. The files' names do not depend on the CA, so that a later call mends
// them for a command that is still running.
func Prepare(o Options) ([]Var, error) {
	dataDir, err := filepath.Abs(o.DataDir)
	if err != nil {
		return nil, err
	}
	dir := filepath.Join(dataDir, clientsDir)
	// Node refuses to start without a file that it is told to load, so this path never changes.
	preloadPath, rubyDir, phpDir := filepath.Join(dir, "preload.cjs"), filepath.Join(dir, "ruby"),
		filepath.Join(dir, "php")
	err = cmp.Or(keep(preloadPath, nodePreload), keep(filepath.Join(rubyDir, "net", "http.rb"), rubyPreload),
		keep(filepath.Join(rubyDir, "net", "https.rb"), []byte(rubyHTTPS)),
		keep(filepath.Join(phpDir, "ratelord.ini"), []byte(phpSettings)))
	if err != nil {
		return nil, err
	}
	trust, err := trustVars(o, dataDir, dir)
	if err != nil {
		return nil, err
	}

	const separator = string(filepath.ListSeparator)
	phpDirs := separator + phpDir // an empty entry stands for the directory that PHP scans by default
	if own := o.Getenv("PHP_INI_SCAN_DIR"); own != "" {
		phpDirs = appendOnce(own, separator, phpDir)
	}
	vars := []Var{{"HTTPS_PROXY", o.Proxy.String()}}
	if runtime.GOOS != "windows" { // where the two are one variable
		vars = append(vars, Var{"https_proxy", o.Proxy.String()})
	}
	vars = append(append(vars, trust...),
		Var{"GIT_HTTP_PROXY_AUTHMETHOD", "basic"}, // or git names its agent only after a 407
		Var{"NODE_OPTIONS", appendOnce(o.Getenv("NODE_OPTIONS"), " ", "--require="+nodeQuote(preloadPath))},
		// Node itself heeds only "1", with which some versions print a warning at every start.
		Var{envProxyVar, cmp.Or(o.Getenv(envProxyVar), "true")},
		Var{"RUBYLIB", appendOnce(o.Getenv("RUBYLIB"), separator, rubyDir)},
		Var{"PHP_INI_SCAN_DIR", phpDirs},
		Var{"PERL_LWP_ENV_PROXY", "1"},
		Var{hostsVar, strings.Join(hostnames(o.Hosts), ",")},
		Var{waitVar, seconds(o.MaxWait)},
		Var{runCapVar, o.RunCap},
		Var{AgentVar, o.Agent})
	if !o.Remote {
		vars = append(vars, Var{"RATELORD_DATA_DIR", dataDir})
	}
	if nodeQuote(preloadPath) == preloadPath { // Bun takes no quotes
		vars = append(vars,
			Var{"BUN_OPTIONS", appendOnce(o.Getenv("BUN_OPTIONS"), " ", "--preload="+filepath.ToSlash(preloadPath))})
	}
	if runtime.GOOS == "darwin" || runtime.GOOS == "windows" { // makes Go 1.27 and later heed SSL_CERT_FILE
		vars = append(vars, Var{"GODEBUG", appendOnce(o.Getenv("GODEBUG"), ",", "x509sslcertoverrideplatform=1")})
	}
	vars = slices.DeleteFunc(vars, func(v Var) bool { return v.Value == "" && o.Getenv(v.Name) == "" })
	return append(vars, remember(o.Getenv)...), nil
}

// Apply returns an environment, in the form of [os.Environ], with the variables set.
func Apply(environ []string, vars []Var) []string {
	environ = slices.Clone(environ)
	for _, v := range vars {
		environ = slices.DeleteFunc(environ, func(entry string) bool { return strings.HasPrefix(entry, v.Name+"=") })
		if v.Value != "" {
			environ = append(environ, v.Name+"="+v.Value)
		}
	}
	return environ
}

func appendOnce(list, separator, item string) string {
	switch {
	case list == "":
		return item
	case strings.Contains(separator+list+separator, separator+item+separator):
		return list
	}
	return list + separator + item
}

// nodeQuote follows the rules of NODE_OPTIONS, in which a backslash escapes only between double quotes.
func nodeQuote(path string) string {
	if !strings.ContainsAny(path, ` "`) {
		return path
	}
	return `"` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(path) + `"`
}

func hostnames(hosts []string) []string {
	names := make([]string, len(hosts))
	for i, host := range hosts {
		names[i] = strings.ToLower((&url.URL{Host: host}).Hostname())
	}
	return names
}

// keep makes a file hold the data, and writes nothing if it does already.
func keep(path string, data []byte) error {
	if old, err := os.ReadFile(path); err == nil && bytes.Equal(old, data) {
		return nil
	}
	err := os.MkdirAll(filepath.Dir(path), 0o755)
	if err == nil {
		err = atomicfile.Write(path, data, 0o644)
	}
	if err != nil {
		return fmt.Errorf("write the clients' files: %w; the data directory must be writable by this user", err)
	}
	return nil
}
