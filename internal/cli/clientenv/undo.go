package clientenv

import (
	"runtime"
	"slices"
)

// oldPrefix begins the name under which a variable's earlier value is kept.
const oldPrefix = "RATELORD_OLD_"

// managed lists each variable that Prepare may set.
func managed() []string {
	names := slices.Concat([]string{"HTTPS_PROXY"}, rootsVars,
		[]string{gitRootsVar, nodeRootsVar, wgetVar, "GIT_HTTP_PROXY_AUTHMETHOD",
			"NODE_OPTIONS", "BUN_OPTIONS", envProxyVar, "RUBYLIB", "PHP_INI_SCAN_DIR", "PERL_LWP_ENV_PROXY", hostsVar,
			waitVar,
			runCapVar, AgentVar, "RATELORD_DATA_DIR"})
	if runtime.GOOS != "windows" {
		names = append(names, "https_proxy")
	}
	if runtime.GOOS == "darwin" || runtime.GOOS == "windows" {
		names = append(names, "GODEBUG")
	}
	return names
}

// remember keeps what the user had set, for Undo. Where the variables are ours already, so is the memory.
func remember(getenv func(string) string) (old []Var) {
	prefix := ""
	if getenv(hostsVar) != "" {
		prefix = oldPrefix
	}
	for _, name := range managed() {
		if value := getenv(prefix + name); value != "" {
			old = append(old, Var{oldPrefix + name, value})
		}
	}
	return old
}

// Undo returns the variables that bring back the environment as it was before Prepare's were set.
// Where they never were, it leaves the user's own alone.
func Undo(getenv func(string) string) (vars []Var) {
	for _, name := range managed() {
		if getenv(hostsVar) != "" || getenv(name) == "" {
			vars = append(vars, Var{name, getenv(oldPrefix + name)})
		}
		if getenv(oldPrefix+name) != "" {
			vars = append(vars, Var{oldPrefix + name, ""})
		}
	}
	return vars
}
