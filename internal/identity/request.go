package identity

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"maps"
	"net/http"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
)

const (
	maxName  = 64
	maxToken = 1024
	maxScope = 200
	maxGlob  = 200
	maxGlobs = 100
)

// readRequest checks a request, and returns its registration and the token or private key.
func (d *Directory) readRequest(req api.IdentityRequest) (r *registration, secret string, err error) {
	r = &registration{Name: strings.TrimSpace(req.Name), Added: time.Now().UTC().Truncate(time.Second)}
	if r.Name != "" && !isName(r.Name) {
		return nil, "", invalid("the name %s will not do: use up to %d letters, digits, '.', '_' or '-', beginning "+
			"with a letter or digit, and at most one ':' as in pat:ada; not a token, a fingerprint, %q or %q",
			provider.Quote(r.Name), maxName, anonymous, Unverified)
	}
	if r.Scope, err = readScope(req.Scope); err != nil {
		return nil, "", err
	}
	if r.Agents, err = readAgents(req.Agents); err != nil {
		return nil, "", err
	}
	s, err := d.readHost(req.Host)
	if err != nil {
		return nil, "", err
	}
	if err := s.accounts.CheckIdentity(&req); err != nil {
		return nil, "", invalid("%v", err)
	}
	r.Host = s.host
	r.Type = req.Type
	r.AppID = req.AppID
	r.InstallationID = req.InstallationID
	r.TokenEnv = req.TokenEnv
	if req.PrivateKey != "" {
		return r, req.PrivateKey, nil
	}
	secret, err = r.readToken(req.Token, s)
	return r, secret, err
}

func readAgents(given []string) (globs []string, err error) {
	if len(given) > maxGlobs {
		return nil, invalid("%d agents are too many: give at most %d, using * for a family of names",
			len(given), maxGlobs)
	}
	for _, glob := range given {
		glob = strings.TrimSpace(glob)
		if glob == "" || len(glob) > maxGlob || safe(glob) != glob {
			return nil, invalid("the agent %s will not do: give a name, or a glob such as ci-*", provider.Quote(glob))
		}
		globs = append(globs, glob)
	}
	return globs, nil
}

func readScope(given string) (string, error) {
	scope := strings.ToLower(strings.TrimSpace(given))
	parts := event.SplitScope(scope)
	valid := scope == "" || scope == event.GlobalScope ||
		(parts.IsOrg() || parts.Kind == "user") && text.IsWord(parts.Name, maxScope) ||
		parts.IsRepo() && text.IsWord(parts.Owner, maxScope) && text.IsWord(parts.Repo, maxScope)
	if !valid || provider.Redact(scope) != scope {
		return "", invalid("the scope %s is not one of global, org:NAME, user:NAME, repo:OWNER/NAME",
			provider.Quote(given))
	}
	return scope, nil
}

func (d *Directory) readHost(given string) (*server, error) {
	host := strings.TrimRight(strings.TrimPrefix(strings.ToLower(strings.TrimSpace(given)), "https://"), "/.")
	if d.servers.Load().withoutAccounts[host] != nil {
		return nil, invalid("keys for %s cannot be registered: they are governed without that", host)
	}
	s := d.servers.Load().of(host)
	if !s.governed {
		s = d.servers.Load().of(s.accounts.APIHost(host))
	}
	if !s.governed {
		return nil, invalid("the host %s is not governed: choose from %s, or start the daemon with --host",
			provider.Quote(given), strings.Join(slices.Sorted(maps.Keys(d.servers.Load().withAccounts)), ", "))
	}
	return s, nil
}

// readToken returns the token that was given, or else that of the registration's variable.
func (r *registration) readToken(given string, s *server) (string, error) {
	given = strings.TrimSpace(given)
	token := cmp.Or(given, r.tokenFromEnv())
	switch {
	case (given == "") == (r.TokenEnv == ""):
		return "", invalid("give exactly one of token and token_env")
	case r.TokenEnv != "" && (!text.IsWord(r.TokenEnv, 2*maxName) || provider.LooksSecret(r.TokenEnv)):
		return "", invalid("token_env (--token-env) takes the name of a variable, such as %s_TOKEN, not its value",
			strings.ToUpper(s.provider.Name()))
	case token == "":
		return "", invalid("%s", r.missingEnv())
	case !isToken(token):
		return "", invalid("that is not a token: a token is one line of at most %d plain characters, without spaces, "+
			"quotes or a word before it", maxToken)
	}
	if err := s.accounts.CheckToken(token); err != nil {
		return "", invalid("%v", err)
	}
	return token, nil
}

func (r *registration) tokenFromEnv() string { return strings.TrimSpace(os.Getenv(r.TokenEnv)) }

func (r *registration) missingEnv() string {
	return fmt.Sprintf("%s is not set in the daemon's environment: set it there and restart the daemon", r.TokenEnv)
}

// isName allows a word, or two with a colon between, as in pat:ada. It must never equal the alias of a credential,
// whose second word is a fingerprint.
func isName(s string) bool {
	first, second, two := strings.Cut(s, ":")
	if _, err := hex.DecodeString(second); err == nil && len(second) == 2*aliasBytes {
		return false
	}
	isPart := func(word string) bool {
		return text.IsWord(word, maxName) && !strings.ContainsAny(word[:1], "._-") && !provider.LooksSecret(word)
	}
	return len(s) <= maxName && isPart(first) && (!two || isPart(second)) && s != anonymous && s != Unverified
}

func isToken(s string) bool {
	return s != "" && len(s) <= maxToken &&
		!strings.ContainsFunc(s, func(r rune) bool { return r <= ' ' || r > '~' || r == '"' || r == '\'' })
}

func invalid(format string, args ...any) error {
	return api.Errorf(http.StatusBadRequest, format, args...)
}
