package proxy

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// Names that --allow-host takes beside those of hostSets.
const (
	// allSets is every one of hostSets.
	allSets = "@ci"
	// publicSet is every host's HTTP and HTTPS. The guard still keeps to public addresses.
	publicSet = "@public"
	// noDefault leaves out defaultSet.
	noDefault  = "@none"
	defaultSet = "@github"
)

// hostSets are the hosts that common jobs need, by name.
var hostSets = map[string][]string{
	defaultSet: {
		"github.com", "*.github.com", "*.githubusercontent.com", "*.githubassets.com", "ghcr.io", "*.ghcr.io",
		"*.ghe.com",
	},
	// Artifacts, caches and logs. GitHub names no narrower pattern.
	"@actions": {"*.actions.githubusercontent.com", "*.blob.core.windows.net"},
	"@npm":     {"registry.npmjs.org", "registry.npmjs.com", "registry.yarnpkg.com", "repo.yarnpkg.com", "nodejs.org"},
	"@pypi":    {"pypi.org", "upload.pypi.org", "files.pythonhosted.org"},
	// The module proxy redirects to Google's storage for large files.
	"@go":       {"proxy.golang.org", "sum.golang.org", "go.dev", "dl.google.com", "storage.googleapis.com"},
	"@cargo":    {"crates.io", "index.crates.io", "static.crates.io", "static.rust-lang.org"},
	"@rubygems": {"rubygems.org", "*.rubygems.org"},
	"@maven":    {"repo.maven.apache.org", "repo1.maven.org", "*.gradle.org"},
	"@docker": {
		"*.docker.io", "production.cloudflare.docker.com", "production.cloudfront.docker.com",
		"docker-images-prod.6aa30f8b08e16409b46e0173d6de2f56.r2.cloudflarestorage.com",
	},
}

// expandAllowed puts each set's hosts in the place of its name, and adds the default.
func expandAllowed(allowed []string) (globs []string, err error) {
	if !slices.Contains(allowed, noDefault) {
		globs = slices.Clone(hostSets[defaultSet])
	}
	for _, entry := range allowed {
		entry = strings.TrimSpace(entry)
		switch {
		case entry == noDefault:
		case entry == publicSet:
			globs = append(globs, "*:"+httpsPort, "*:"+httpPort)
		case entry == allSets:
			globs = append(globs, slices.Concat(slices.Collect(maps.Values(hostSets))...)...)
		case hostSets[entry] != nil:
			globs = append(globs, hostSets[entry]...)
		case strings.HasPrefix(entry, "@"):
			names := append(slices.Sorted(maps.Keys(hostSets)), allSets, publicSet, noDefault)
			return nil, fmt.Errorf("allowed host %q is not one of the sets %s", entry, strings.Join(names, ", "))
		default:
			globs = append(globs, entry)
		}
	}
	return globs, nil
}

// flagAllowing gives the flag that would allow a host.
func flagAllowing(e endpoint) string {
	for _, name := range slices.Sorted(maps.Keys(hostSets)) {
		if slices.ContainsFunc(hostSets[name], func(glob string) bool { return endpoint{glob, httpsPort}.matches(e) }) {
			return "--allow-host " + name
		}
	}
	return "--allow-host " + e.authority()
}
