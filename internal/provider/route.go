package provider

import (
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
)

// A Key is a credential in a request whose host is not yet known.
type Key struct {
	Header string
	// Secret is the header's value without its scheme, or the password of Basic, which alone has a User.
	Secret, User string
}

const nameTheHost = "use ratelord as HTTPS_PROXY, or name a governed host in the Host header"

var errUnknownKey = errors.New("its key does not show which of the governed hosts issued it; " + nameTheHost)

// Route chooses the host for a request that names none. A key goes to its issuer or nowhere: the error then says why,
// and how to mend that.
func (all Hosts) Route(h http.Header) (*Host, error) {
	var chosen *Host
	for _, key := range all.keysIn(h) {
		to, err := all.routeKey(key, h)
		if err != nil {
			return nil, err
		}
		if chosen != nil && chosen != to {
			return nil, fmt.Errorf("it has keys both for %s and for %s; send only one", chosen.Name, to.Name)
		}
		chosen = to
	}
	if chosen == nil {
		chosen, _ = all.routeKey(Key{}, h) // without a key there is nothing to leak, so a guess will do
	}
	return cmp.Or(chosen, &all[0]), nil
}

func (all Hosts) routeKey(key Key, h http.Header) (*Host, error) {
	first := &all[0]
	if p, ok := key.surePrefix(); ok {
		if to := all.issuer(p.service, p.issuer); to != nil {
			return to, nil
		}
		if first.isGateway() && first.Service == p.service {
			return first, nil
		}
		return nil, notGoverned(p.service, p.issuer)
	}
	if key.Header != "" && all.takeAnyKey() {
		if len(all) > 1 {
			return nil, errUnknownKey
		}
		return first, nil
	}
	if first.isGateway() { // whose own keys may look like anyone's
		return first, nil
	}
	switch claimants := key.claimants(h); {
	case len(claimants) == 1:
		s := claimants[0]
		if to := all.issuer(s, s.Host); to != nil {
			return to, nil
		}
		return nil, notGoverned(s, s.Host)
	case len(claimants) == 0 && all.haveOneOperator():
		return first, nil
	}
	return nil, errUnknownKey
}

func notGoverned(s *Service, issuer string) error {
	flag := issuer
	if issuer != s.Host {
		flag += "=" + s.Name
	}
	return fmt.Errorf("its key looks like one for %s, which is not governed; add --host %s. "+
		"If the key is another host's, %s", issuer, flag, nameTheHost)
}

// issuer returns the governed host that stands for the issuer of a key, or nil.
func (all Hosts) issuer(s *Service, hostname string) *Host {
	return all.first(func(h Host) bool {
		return h.Hostname() == hostname || s.SelfHosted && h.Service == s && !h.isIssuer()
	})
}

// isIssuer reports whether the host is known to have keys of its own, and so to want no others.
func (h Host) isIssuer() bool {
	hostname := h.Hostname()
	for _, s := range services {
		if s.Host == hostname {
			return true
		}
		for _, issuer := range s.Issuers {
			if issuer == hostname {
				return true
			}
		}
	}
	return false
}

func (h Host) isGateway() bool { return !h.Service.SelfHosted && !h.isIssuer() }

// haveOneOperator reports whether a key of no known form can be meant only for the first host. A known issuer's keys
// have known forms, so beside one a host in another domain is the likelier to be meant.
func (all Hosts) haveOneOperator() bool {
	first := all[0]
	_, domain, _ := strings.Cut(first.Hostname(), ".")
	for _, h := range all[1:] {
		sameDomain := strings.HasSuffix("."+h.Hostname(), "."+domain)
		if h.Service != first.Service || first.isIssuer() && !sameDomain {
			return false
		}
	}
	return true
}

// takeAnyKey reports whether a key that does not name its issuer may be meant for a host of which nothing is known.
func (all Hosts) takeAnyKey() bool {
	return all.first(func(h Host) bool { return h.Service.AnyKey }) != nil
}

// keysIn leaves out no header that may hold a key for one of the hosts.
func (all Hosts) keysIn(h http.Header) (keys []Key) {
	names := keyHeaders
	if all.takeAnyKey() {
		names = slices.Concat(names, KeyHeadersIn(h))
		for _, host := range all {
			if learner, ok := host.Provider.(Learner); ok {
				names = append(names, learner.KeyHeader())
			}
		}
	}
	for _, name := range names {
		for _, value := range h[name] {
			if words := strings.Fields(value); len(words) > 0 {
				keys = append(keys, parseKey(name, words))
			}
		}
	}
	return keys
}

// parseKey takes a value's words: the secret, with or without a scheme before it.
func parseKey(header string, words []string) Key {
	key := Key{Header: header, Secret: words[len(words)-1]}
	if strings.EqualFold(words[0], "basic") {
		if decoded, err := base64.StdEncoding.DecodeString(key.Secret); err == nil {
			key.User, key.Secret, _ = strings.Cut(string(decoded), ":")
		}
	}
	return key
}

// surePrefix finds a prefix that names the key's issuer. In Basic a token may stand as the user.
func (k Key) surePrefix() (prefix, bool) {
	p := prefixOf(k.Secret)
	if p.issuer == "" {
		p = prefixOf(k.User)
	}
	return p, p.issuer != ""
}

func (k Key) claimants(h http.Header) (found []*Service) {
	for _, s := range services {
		if s.Claims != nil && s.Claims(k, h) {
			found = append(found, s)
		}
	}
	return found
}
