package api

import (
	"crypto/sha256"
	"fmt"
	"time"
)

// The roles of a secret.
const (
	// RoleAgent sends requests through the proxy, and reads and reserves under its own name.
	RoleAgent = "agent"
	// RoleViewer reads everything, and changes nothing.
	RoleViewer = "viewer"
	// RoleOperator may use every route, and the proxy under its own name.
	RoleOperator = "operator"
)

// Access describes one secret, without giving it away.
type Access struct {
	// Name may be a pattern for an agent.
	Name       string    `json:"name"`
	Role       string    `json:"role"`
	MaxUrgency string    `json:"max_urgency,omitempty"`
	Created    time.Time `json:"created,omitzero"`
	// Expires is absent from one that lasts until it is revoked.
	Expires time.Time `json:"expires,omitzero"`
}

// AccessRequest is the body of POST /access. For is a duration such as 30d.
type AccessRequest struct {
	Name       string `json:"name"`
	Role       string `json:"role,omitempty"`
	MaxUrgency string `json:"max_urgency,omitempty"`
	For        string `json:"for,omitempty"`
}

// NewAccess is what POST /access returns. Nothing shows the secret again.
type NewAccess struct {
	Access
	Secret   string   `json:"secret"`
	Warnings []string `json:"warnings,omitempty"`
}

// RevokeRequest is the body of POST /access/revoke.
type RevokeRequest struct {
	Name string `json:"name"`
	// KeepNewest spares the name's latest secret, which ends a rotation.
	KeepNewest bool `json:"keep_newest,omitempty"`
}

// Revoked is what POST /access/revoke returns.
type Revoked struct {
	Revoked  []Access `json:"revoked"`
	Warnings []string `json:"warnings,omitempty"`
}

// Certificate describes the certificate of a daemon whose ports speak TLS.
type Certificate struct {
	Fingerprint string    `json:"fingerprint"`
	Expires     time.Time `json:"expires"`
}

// Fingerprint names certificates or keys in DER, by their SHA-256.
func Fingerprint(certificates ...[]byte) string {
	digest := sha256.New()
	for _, der := range certificates {
		digest.Write(der)
	}
	return fmt.Sprintf("sha256:%x", digest.Sum(nil))
}

// Restarted is what POST /restart returns: the process that now serves.
type Restarted struct {
	PID     int    `json:"pid"`
	Version string `json:"version"`
}
