package clientenv

import (
	"fmt"
	"net"
	"slices"
	"strings"

	"github.com/ratelord/ratelord/internal/util/text"
)

// A Warning is something in the user's environment that works against the proxy.
type Warning struct {
	Problem, Fix string
	// Bypass says that requests will go ungoverned.
	Bypass bool
}

// Warnings looks at the environment as it is before Prepare's variables are set.
func Warnings(o Options) (warnings []Warning) {
	for _, name := range []string{"no_proxy", "NO_PROXY"} {
		if entry, host := bypassed(o.Getenv(name), hostnames(o.Hosts)); entry != "" {
			warnings = append(warnings, Warning{
				Problem: fmt.Sprintf("%s lists %q, so most clients will bypass the proxy for %s", name, entry, host),
				Fix:     "take that entry out of " + name,
				Bypass:  true,
			})
		}
	}
	if name, address := otherProxy(o); name != "" && o.Getenv("RATELORD_UPSTREAM_PROXY") == "" {
		warnings = append(warnings, Warning{
			Problem: fmt.Sprintf("%s names another proxy (%s), which ratelord replaces", name, text.Printable(address)),
			Fix: "if the network needs it, start the daemon with --upstream-proxy URL, or with " +
				"RATELORD_UPSTREAM_PROXY set",
		})
	}
	for _, name := range slices.Concat(rootsVars, []string{gitRootsVar, nodeRootsVar}) {
		if path := o.Getenv(name); path != "" && !isOurs(path) && !hasCertificate(path) {
			warnings = append(warnings, Warning{
				Problem: fmt.Sprintf("%s names %s, from which no certificate can be read", name, text.Printable(path)),
				Fix:     "point it at a PEM file, or unset it",
			})
		}
	}
	if systemBundle() == "" && len(storeRoots()) == 0 &&
		!slices.ContainsFunc(rootsVars, func(name string) bool { return o.Getenv(name) != "" }) {
		warnings = append(warnings, Warning{
			Problem: "found none of the system's root certificates, so clients will trust the governed hosts alone",
			Fix:     "install the ca-certificates package, or name a bundle in SSL_CERT_FILE",
		})
	}
	return warnings
}

// bypassed finds an entry of a NO_PROXY list that covers a host, by the loosest reading that any client gives it.
func bypassed(list string, hosts []string) (entry, host string) {
	for _, entry := range strings.Fields(strings.ReplaceAll(list, ",", " ")) {
		domain := strings.ToLower(entry)
		if name, port, err := net.SplitHostPort(domain); err == nil && (port == "443" || port == "") {
			domain = name
		}
		domain = strings.Trim(strings.TrimPrefix(domain, "*"), ".")
		_, network, _ := net.ParseCIDR(entry)
		for _, host := range hosts {
			if entry == "*" || strings.HasSuffix("."+host, "."+domain) ||
				network != nil && network.Contains(net.ParseIP(host)) {
				return entry, host
			}
		}
	}
	return "", ""
}

// otherProxy finds a proxy in use that is not the daemon. The address leaves out any password.
func otherProxy(o Options) (name, address string) {
	for _, name := range []string{"https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"} {
		value := o.Getenv(name)
		if value == "" {
			continue
		}
		if o.Getenv(hostsVar) != "" && strings.Contains(value, "127.0.0.1:") { // an outer run, on a port of its own
			break
		}
		if _, rest, found := strings.Cut(value, "://"); found {
			value = rest
		}
		address = strings.TrimSuffix(value[strings.LastIndex(value, "@")+1:], "/")
		if strings.Replace(address, "localhost:", "127.0.0.1:", 1) == o.Proxy.Host {
			break
		}
		return name, address
	}
	return "", ""
}
