package github

import (
	"bytes"
	"compress/gzip"
	"crypto/rsa"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/util/text"
)

const (
	// mintPeekSize is how much of a minting call's answer is searched, and largestMintAnswer what that may inflate to.
	mintPeekSize      = 32 << 10
	largestMintAnswer = 1 << 20

	// These are the types of a registered identity.
	tokenType = "github_pat"
	appType   = "github_app"

	installationKind = "installation"
	// maxAppID is the length of a client id. It is too short for a token.
	maxAppID = 20
	// usualLifetime is assumed for a token whose expiry is missing or absurd.
	usualLifetime = time.Hour
)

// IsSigned is true for an App's JWT.
func (*Host) IsSigned(kind string) bool { return kind == "jwt" }

// Signer names the App whose id or client id a JWT claims.
func (*Host) Signer(token string) string {
	_, rest, _ := strings.Cut(token, ".")
	encoded, _, _ := strings.Cut(rest, ".")
	payload, err := base64.RawURLEncoding.DecodeString(strings.TrimRight(encoded, "="))
	if err != nil {
		return ""
	}
	claims := decode[struct{ Iss json.RawMessage }](payload)
	id := strings.Trim(string(claims.Iss), `"`) // clients send a number or a string
	if !text.IsWord(id, maxAppID) {
		return ""
	}
	return "app:" + id
}

// MintedOwner names an installation.
func (*Host) MintedOwner(id string) string {
	if number, ok := parseID(id); ok {
		return "installation:" + number
	}
	return ""
}

// parseID returns the one spelling of a positive number.
func parseID(s string) (string, bool) {
	n, err := strconv.ParseUint(s, 10, 64)
	return strconv.FormatUint(n, 10), err == nil && n > 0
}

// CheckIdentity tells a token from an App, by its type in any usual spelling or else by its fields.
func (g *Host) CheckIdentity(req *api.IdentityRequest) error {
	hasApp := req.AppID+req.InstallationID+req.PrivateKey != ""
	word := strings.NewReplacer("github", "", "_", "", "-", "", " ", "").Replace(strings.ToLower(req.Type))
	switch {
	case word == "" && hasApp, slices.Contains([]string{"app", "installation", "appinstallation"}, word):
		req.Type = appType
		return g.checkApp(req)
	case !slices.Contains([]string{"", "pat", "token", "personalaccesstoken", "oauth", "user"}, word):
		return fmt.Errorf("the type %s is not one of %s, %s", provider.Quote(req.Type), tokenType, appType)
	case hasApp:
		return errors.New("an App id, installation id or private key needs the type " + appType)
	}
	req.Type = tokenType
	return nil
}

// CheckToken refuses a JWT.
func (*Host) CheckToken(token string) error {
	if strings.HasPrefix(token, jwtPrefix) {
		return errors.New("that is an App's JWT, which lasts only minutes: register the App with the type " + appType)
	}
	return nil
}

func (g *Host) checkApp(req *api.IdentityRequest) error {
	var isNumber bool
	req.AppID = strings.TrimSpace(req.AppID)
	req.InstallationID, isNumber = parseID(strings.TrimSpace(req.InstallationID))
	switch {
	case req.Token != "" || req.TokenEnv != "":
		return fmt.Errorf("a %s mints its own tokens: leave the token out, or register it as a %s", appType, tokenType)
	case !text.IsWord(req.AppID, maxAppID):
		return errors.New("app_id (--app-id) must be the App's id or client id, from its settings page")
	case !isNumber:
		return errors.New("installation_id (--installation-id) must be the number that ends the address of the " +
			"installation's page")
	}
	_, err := g.Minter(*req)
	return err
}

// An installation is an App's, with the key that mints its tokens.
type installation struct {
	host      *Host
	appID, id string
	key       *rsa.PrivateKey
}

// Minter reads an App's private key.
func (g *Host) Minter(req api.IdentityRequest) (provider.Minter, error) {
	if req.Type == tokenType {
		return nil, nil
	}
	if req.Type != appType {
		return nil, fmt.Errorf("the type %s is unknown", provider.Quote(req.Type))
	}
	key, err := jwt.ParseRSAPrivateKeyFromPEM([]byte(req.PrivateKey))
	if err != nil {
		return nil, errors.New("private_key (--private-key-file) must be the RSA key in PEM form that the App's " +
			"settings page gives")
	}
	return &installation{g, req.AppID, req.InstallationID, key}, nil
}

func (in *installation) Kind() string   { return installationKind }
func (in *installation) Owner() string  { return in.host.MintedOwner(in.id) }
func (in *installation) Signer() string { return "app:" + in.appID }

func (in *installation) Request(now time.Time) (*http.Request, error) {
	// GitHub refuses a JWT issued in its future or good for over ten minutes; these times leave room for skew.
	signed, err := jwt.NewWithClaims(jwt.SigningMethodRS256, jwt.RegisteredClaims{
		Issuer:    in.appID,
		IssuedAt:  jwt.NewNumericDate(now.Add(-3 * time.Minute)),
		ExpiresAt: jwt.NewNumericDate(now.Add(5 * time.Minute)),
	}).SignedString(in.key)
	r := in.host.ownRequest(http.MethodPost, "/app/installations/"+in.id+"/access_tokens")
	r.Header.Set("Authorization", "Bearer "+signed)
	return r, err
}

func (*installation) Read(status int, body []byte, date time.Time) (string, time.Duration) {
	if status != http.StatusCreated {
		return "", 0
	}
	minted := decode[struct {
		Token     string
		ExpiresAt time.Time `json:"expires_at"`
	}](body)
	lifetime := minted.ExpiresAt.Sub(date)
	if lifetime <= 0 || lifetime > usualLifetime {
		lifetime = usualLifetime
	}
	return minted.Token, lifetime
}

func (*installation) Advice(status int) string {
	if status == http.StatusUnauthorized {
		return "check the App id, the private key and this machine's clock"
	}
	return "check that the installation id is this App's, and not suspended"
}

// mintedToken finds the token in the start of a minting call's answer, which may go on to list many repositories.
func mintedToken(head []byte, encoding string) string {
	var body io.Reader = bytes.NewReader(head)
	if encoding == "gzip" {
		z, err := gzip.NewReader(body)
		if err != nil {
			return ""
		}
		body = io.LimitReader(z, largestMintAnswer)
	}
	d := json.NewDecoder(body)
	if open, _ := d.Token(); open != json.Delim('{') {
		return ""
	}
	for d.More() {
		var value any
		name, err := d.Token()
		if err != nil || d.Decode(&value) != nil {
			break
		}
		if token, ok := value.(string); ok && name == "token" {
			return token
		}
	}
	return ""
}
