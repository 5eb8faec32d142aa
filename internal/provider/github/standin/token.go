package standin

import (
	"cmp"
	"fmt"
	"hash/crc32"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"
)

const (
	// BadOwner is the owner whose tokens are rejected. So is any token that the stand-in did not make.
	BadOwner = "bad"
	// Anonymous owns the requests that carry no valid token.
	Anonymous = "anonymous"

	installationOwner = "installation:"
)

// Token returns an owner's nth personal access token. All of one owner's tokens draw on the same counters.
func Token(owner string, n int) string {
	return fmt.Sprintf("ghp_%sX%0*d", owner, max(1, 35-len(owner)), n)
}

// UserID is the id that /user gives for an owner.
func UserID(owner string) int { return int(crc32.ChecksumIEEE([]byte(owner)) >> 1) }

// Revoke makes a token bad from now on.
func (s *Server) Revoke(token string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.revoked[token] = true
}

func tokenOf(r *http.Request) string {
	if user, password, ok := r.BasicAuth(); ok {
		if password == "x-oauth-basic" {
			return user
		}
		return cmp.Or(password, user)
	}
	_, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	return strings.TrimSpace(token)
}

// authenticate reads the owner out of the token itself: PREFIX_OWNERXNUMBER.
func (s *Server) authenticate(r *http.Request) (owner string, valid bool) {
	if r.Header.Get("Authorization") == "" {
		return Anonymous, true
	}
	token := tokenOf(r)
	prefix, rest, _ := strings.Cut(token, "_")
	cut := strings.LastIndexByte(rest, 'X')
	if cut < 1 || rest[:cut] == BadOwner || s.revoked[token] {
		return Anonymous, false
	}
	if prefix != "ghs" {
		return rest[:cut], true
	}
	expiry, _, _ := strings.Cut(rest[cut+1:], "n")
	if milliseconds, _ := strconv.ParseInt(expiry, 10, 64); s.now().UnixMilli() >= milliseconds {
		return Anonymous, false
	}
	return installationOwner + rest[:cut], true
}

// answerApp serves the routes that take an App's JWT.
func (s *Server) answerApp(x *exchange) {
	if !s.validJWT(tokenOf(x.request)) {
		x.fail(http.StatusUnauthorized, "A JSON web token could not be decoded")
		return
	}
	id, minting := strings.CutSuffix(strings.TrimPrefix(x.path, "/app/installations/"), "/access_tokens")
	if !minting || x.Method != http.MethodPost {
		x.reply(http.StatusOK, object{"id": 1, "slug": "stand-in"})
		return
	}
	s.minted++
	expiry := x.Time.Add(cmp.Or(s.options.TokenLifetime, time.Hour))
	x.reply(http.StatusCreated, object{
		"token":      fmt.Sprintf("ghs_%sX%dn%020d", id, expiry.UnixMilli(), s.minted),
		"expires_at": expiry.UTC().Format(time.RFC3339),
	})
}

func (s *Server) validJWT(token string) bool {
	if s.options.AppKey == nil {
		return strings.Count(token, ".") == 2
	}
	var claims jwt.RegisteredClaims
	_, err := jwt.ParseWithClaims(token, &claims, func(*jwt.Token) (any, error) { return s.options.AppKey, nil },
		jwt.WithValidMethods([]string{"RS256"}), jwt.WithExpirationRequired(), jwt.WithIssuedAt(),
		jwt.WithTimeFunc(s.now))
	return err == nil && claims.Issuer != "" && claims.ExpiresAt.Sub(s.now()) <= 10*time.Minute
}
