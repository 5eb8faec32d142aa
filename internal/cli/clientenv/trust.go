package clientenv

import (
	"bytes"
	"cmp"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

// rootsVars each replace a client's roots, so the file that they name must hold the usual ones too.
var rootsVars = []string{"SSL_CERT_FILE", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE", "PERL_LWP_SSL_CA_FILE"}

const (
	// gitRootsVar outranks all of git's settings, so it is set only where git could meet the CA.
	gitRootsVar = "GIT_SSL_CAINFO"
	// nodeRootsVar adds to the roots of Node, Bun and Deno.
	nodeRootsVar = "NODE_EXTRA_CA_CERTS"
	// wgetVar names the settings that wget reads before the user's own. No variable names its roots.
	wgetVar    = "SYSTEM_WGETRC"
	wgetSuffix = ".wgetrc"
)

// trustVars makes each client trust the CA, and all that it trusted before.
func trustVars(o Options, dataDir, dir string) (vars []Var, err error) {
	// users looks through an outer run to what the user had set.
	users := func(name string) string {
		if isOurs(o.Getenv(name)) && o.Getenv(hostsVar) != "" {
			name = oldPrefix + name
		}
		return o.Getenv(name)
	}
	wgetrc, _ := os.ReadFile(cmp.Or(users(wgetVar), "/etc/wgetrc")) // there may be none
	names := rootsVars
	// Clients stop reading these once one of rootsVars is set.
	own := slices.Concat(filepath.SplitList(o.Getenv("SSL_CERT_DIR")), phpRoots(o.Getenv),
		settings(wgetrc, "ca_certificate"),
		[]string{o.Getenv("HTTPS_CA_FILE"), o.Getenv("HTTPS_CA_DIR"), o.Getenv("PERL_LWP_SSL_CA_PATH")})
	if o.Getenv(gitRootsVar) != "" || slices.ContainsFunc(o.Hosts, servesGit) {
		names, own = append(slices.Clone(names), gitRootsVar), append(own, gitRoots()...)
	}
	for _, name := range names {
		own = append(own, users(name))
	}
	bundle, err := writeBundle(dataDir, dir, storeRoots(), append(own, systemBundle())...)
	if err != nil {
		return nil, err
	}
	nodeBundle, err := writeBundle(dataDir, dir, nil, users(nodeRootsVar))
	if err != nil {
		return nil, err
	}
	const mark = "\n# Added by ratelord.\n"
	wgetrc, _, _ = bytes.Cut(wgetrc, []byte(mark))
	if err := keep(bundle+wgetSuffix, append(wgetrc, mark+"ca_certificate = "+bundle+"\n"...)); err != nil {
		return nil, err
	}
	for _, name := range names {
		vars = append(vars, Var{name, bundle})
	}
	return append(vars, Var{nodeRootsVar, nodeBundle}, Var{wgetVar, bundle + wgetSuffix}), nil
}

// servesGit tells github.com and Enterprise Server from the hosts that have an API alone.
func servesGit(host string) bool { return !strings.HasPrefix(host, "api.") }

// gitRoots lists the files that git's settings name, for all URLs or for some.
func gitRoots() (files []string) {
	// Empty without git.
	out, _ := exec.Command("git", "config", "--null", "--path", "--get-regexp", `^http\.(.*\.)?sslcainfo$`).Output()
	for entry := range strings.SplitSeq(string(out), "\x00") {
		_, file, _ := strings.Cut(entry, "\n")
		files = append(files, file)
	}
	return files
}

// phpRoots lists the files that php.ini names, if it is in one of the usual places.
func phpRoots(getenv func(string) string) (files []string) {
	places, _ := filepath.Glob("/etc/php/*/cli/php.ini")
	if own := getenv("PHPRC"); own != "" {
		places = append(places, own, filepath.Join(own, "php.ini"))
	}
	for _, place := range append(places, "/etc/php.ini", "/usr/local/etc/php/php.ini") {
		ini, _ := os.ReadFile(place) // most are missing
		files = append(files, settings(ini, "curl.cainfo", "openssl.cafile")...)
	}
	return files
}

// settings returns the values of these keys in a file of KEY = VALUE lines.
func settings(file []byte, keys ...string) (values []string) {
	for line := range bytes.Lines(file) {
		if key, value, _ := bytes.Cut(line, []byte("=")); value != nil &&
			slices.Contains(keys, string(bytes.TrimSpace(key))) {
			values = append(values, strings.Trim(string(value), " \t\r\n\"'"))
		}
	}
	return values
}
