// Package gitlab is the provider for gitlab.com and self-managed GitLab. Its limits are read as any API's are. It adds
// GitLab's credentials, whose they are, and what a path is about.
package gitlab

import (
	"bytes"
	"cmp"
	"encoding/json"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/provider/generic"
)

const (
	name       = "gitlab"
	publicHost = "gitlab.com"

	// The kinds of credential. A password is whatever else git presents.
	personal = "pat"
	job      = "job"
	deploy   = "deploy"
	oauth    = "oauth"
	password = "password"

	// jobUser is the name under which git presents a job's token.
	jobUser = "gitlab-ci-token"
)

// kindByPrefix has the tokens that can be presented to the API. otherPrefixes begin GitLab's other secrets.
var (
	kindByPrefix  = map[string]string{"glpat-": personal, "glcbt-": job, "gldt-": deploy}
	otherPrefixes = []string{
		"gloas-", "glrt-", "glrtr-", "glptt-", "glft-", "glimt-", "glagent-", "glsoat-", "glffct-", "glwt-",
	}
	kindByHeader = [...]struct{ header, kind string }{
		{"Private-Token", personal}, {"Job-Token", job}, {"Deploy-Token", deploy}, {"Authorization", oauth},
	}
)

func init() {
	s := &provider.Service{
		Name: name, Host: publicHost, SelfHosted: true, Pools: generic.Pools, Issuers: map[string]string{},
		New: func(host string) provider.Provider { return &Provider{generic.New(name, host), host} },
		Claims: func(key provider.Key, _ http.Header) bool {
			return key.User == jobUser || strings.HasSuffix(key.Header, "-Token")
		},
	}
	for _, k := range kindByHeader {
		s.KeyHeaders = append(s.KeyHeaders, k.header)
	}
	for prefix := range kindByPrefix {
		s.Issuers[prefix] = publicHost
	}
	for _, prefix := range otherPrefixes {
		s.Issuers[prefix] = publicHost
	}
	provider.Register(s)
}

// A Provider governs one GitLab.
type Provider struct {
	*generic.Provider
	host string
}

// Credential tells a token's kind by its prefix, or else by how it is presented.
func (*Provider) Credential(h http.Header) provider.Credential {
	for _, k := range kindByHeader {
		c := provider.Credential{Kind: k.kind, Secret: provider.SecretIn(h.Get(k.header))}
		if user, secret, basic := (&http.Request{Header: h}).BasicAuth(); basic && k.kind == oauth {
			c = provider.Credential{Kind: password, Secret: cmp.Or(secret, user)}
			if user == jobUser {
				c.Kind = job
			}
		}
		if c.Secret != "" {
			prefix, _, _ := strings.Cut(c.Secret, "-")
			c.Kind = cmp.Or(kindByPrefix[prefix+"-"], c.Kind)
			return c
		}
	}
	return provider.Credential{Kind: provider.Anonymous}
}

// UserRequest asks for the token's user or, of a job's token, for the job, which names the user that it runs as.
func (p *Provider) UserRequest(c provider.Credential) *http.Request {
	path, h := "/api/v4/user", http.Header{"User-Agent": {"ratelord"}}
	switch c.Kind {
	case personal:
		h.Set("Private-Token", c.Secret)
	case oauth:
		h.Set("Authorization", "Bearer "+c.Secret)
	case job:
		path = "/api/v4/job"
		h.Set("Job-Token", c.Secret)
	default:
		return nil
	}
	return &http.Request{Method: http.MethodGet, URL: &url.URL{Scheme: "https", Host: p.host, Path: path}, Header: h}
}

// ReadUser reads a user, or a job.
func (*Provider) ReadUser(body []byte) string {
	var answer struct {
		Username string
		User     struct{ Username string }
	}
	if json.Unmarshal(body, &answer) != nil {
		return ""
	}
	return cmp.Or(answer.Username, answer.User.Username)
}

// ReadsBody is for GraphQL, where only the body tells a read from a write.
func (*Provider) ReadsBody(method string, u *url.URL) bool {
	return method == http.MethodPost && strings.HasSuffix(u.Path, "/api/graphql")
}

// Describe takes a project or a group for the scope.
func (p *Provider) Describe(r provider.Request) (provider.Call, error) {
	segments, scope := subject(generic.Segments(r.URL))
	call := p.DescribeAs(r, segments)
	call.Scope = strings.ToLower(scope)
	isQuery := p.ReadsBody(r.Method, r.URL) && bytes.Contains(r.Body, []byte("query")) &&
		!bytes.Contains(r.Body, []byte("mutation"))
	if isQuery || strings.HasSuffix(r.URL.Path, "/git-upload-pack") {
		call.Write = false
	}
	return call, nil
}

// namesFollow are the collections whose members have names that read as plain words.
var namesFollow = []string{
	"projects", "groups", "users", "namespaces", "branches", "protected_branches", "tags", "files", "labels",
	"variables", "releases", "wikis", "ref", "raw", "blob", "tree",
}

// subject returns a path's segments with the names in it made variables, and its scope.
func subject(segments []string) (route []string, scope string) {
	if len(segments) == 0 || segments[0] != "api" && segments[0] != "oauth" {
		// In git's and the web's paths, the project is all that comes before ".git" or "/-/".
		end := slices.IndexFunc(segments, func(s string) bool { return s == "-" || strings.HasSuffix(s, ".git") })
		if end < 0 {
			return []string{generic.Variable}, ""
		}
		project := strings.TrimSuffix(strings.TrimSuffix(strings.Join(segments[:end+1], "/"), "/-"), ".git")
		if group, isGroup := strings.CutPrefix(project, "groups/"); isGroup {
			scope = groupScope(group)
		} else if strings.Contains(project, "/") {
			scope = projectScope(project)
		}
		segments = append([]string{generic.Variable}, segments[end+1:min(end+3, len(segments))]...)
	} else if len(segments) > 3 && segments[2] == "projects" {
		scope = projectScope(segments[3])
	} else if len(segments) > 3 && segments[2] == "groups" {
		scope = groupScope(segments[3])
	}
	for i := 1; i < len(segments); i++ {
		if slices.Contains(namesFollow, segments[i-1]) {
			segments[i] = generic.Variable
		}
	}
	return segments, scope
}

// projectScope puts a project that is called by its number under the group "id".
func projectScope(escaped string) string {
	path, _ := url.PathUnescape(escaped) // it was escaped by net/url
	if !strings.Contains(path, "/") {
		path = "id/" + path
	}
	return "repo:" + path
}

// groupScope is that of the top-level group, under which its projects' scopes fall too.
func groupScope(escaped string) string {
	path, _ := url.PathUnescape(escaped)
	top, _, _ := strings.Cut(path, "/")
	return "org:" + top
}
