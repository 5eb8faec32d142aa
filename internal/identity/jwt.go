package identity

import (
	"encoding/base64"
	"encoding/json"
	"strings"
)

// longestIssuer is the length of a client id. It is too short for a token.
const longestIssuer = 20

// resolveJWT gives all the JWTs of one App one identity. The signature cannot be checked here, so that identity
// grants nothing: it is never a registered name, it is never polled, and each JWT keeps its own fingerprint.
func (d *Directory) resolveJWT(p presented) Caller {
	issuer, ok := issuerOf(p.secret)
	if !ok {
		return d.unverified(p, appJWT)
	}
	id := p.site.qualify("app:" + issuer)
	// No token's secret begins with a space, so this key is the App's alone.
	app := presented{p.site, " " + issuer}
	c := d.holding(app)
	if c == nil {
		c = &credential{presented: app, kind: appJWT, id: id, alias: id}
		c.state.Store(&standing{owner: id})
		if c, ok = d.admit(c); !ok {
			return d.unverified(p, appJWT)
		}
	}
	c.touch()
	return Caller{id, id, d.fingerprint(p)}
}

// issuerOf returns the App id or client id that a JWT claims.
func issuerOf(token string) (string, bool) {
	_, rest, _ := strings.Cut(token, ".")
	encoded, _, _ := strings.Cut(rest, ".")
	payload, err := base64.RawURLEncoding.DecodeString(strings.TrimRight(encoded, "="))
	var claims struct{ Iss json.RawMessage } // clients send a number or a string
	if err != nil || json.Unmarshal(payload, &claims) != nil {
		return "", false
	}
	issuer := strings.Trim(string(claims.Iss), `"`)
	return issuer, isWord(issuer, longestIssuer)
}
