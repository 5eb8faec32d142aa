package identity

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/util/atomicfile"
)

const (
	storeFile    = "identities.json"
	storeKeyFile = "identities.key"
	storeVersion = 1
)

// A registration is an identity as it is stored. It does not change once it is in the store.
type registration struct {
	Name   string    `json:"name"`
	Type   string    `json:"type"`
	Scope  string    `json:"scope,omitempty"`
	Host   string    `json:"host"`
	Agents []string  `json:"agents,omitempty"`
	Added  time.Time `json:"added"`
	// Owner is empty if it could not be learnt when the identity was added.
	Owner string `json:"owner,omitempty"`

	// Only the provider knows what Type and these two mean.
	AppID          string `json:"app_id,omitempty"`
	InstallationID string `json:"installation_id,omitempty"`
	TokenEnv       string `json:"token_env,omitempty"`
	// Sealed is the token or private key under AES-256-GCM, bound to the name and host.
	Sealed []byte `json:"sealed,omitempty"`
}

type storeContent struct {
	Version    int             `json:"version"`
	Identities []*registration `json:"identities"`
}

// A store is the file of registrations and the key that seals their secrets.
type store struct {
	path, keyPath string
	registrations []*registration
}

// Stored lists the identities registered in a data directory. It needs no daemon and reads no key.
func Stored(dataDir string) ([]api.Identity, error) {
	s, err := openStore(dataDir)
	if err != nil {
		return nil, err
	}
	list := []api.Identity{}
	for _, r := range s.registrations {
		list = append(list, r.describe())
	}
	return list, nil
}

func openStore(dataDir string) (*store, error) {
	s := &store{path: filepath.Join(dataDir, storeFile), keyPath: filepath.Join(dataDir, storeKeyFile)}
	data, err := os.ReadFile(s.path)
	if errors.Is(err, fs.ErrNotExist) {
		return s, nil
	} else if err != nil {
		return nil, fmt.Errorf("read the registered identities: %w", err)
	}
	if s.registrations, err = decodeStore(data); err != nil {
		return nil, s.unusable(err)
	}
	return s, nil
}

func decodeStore(data []byte) ([]*registration, error) {
	var head struct{ Version int }
	if err := json.Unmarshal(data, &head); err != nil {
		return nil, fmt.Errorf("it is damaged: %w", err)
	}
	if head.Version > storeVersion {
		return nil, fmt.Errorf("it has format version %d, which needs a newer ratelord", head.Version)
	}
	// A misspelt "agents" must not open an identity to everyone.
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.DisallowUnknownFields()
	var content storeContent
	if err := decoder.Decode(&content); err != nil {
		return nil, fmt.Errorf("it is damaged: %w", err)
	}
	if content.Version != storeVersion {
		return nil, errors.New("it is damaged: it names no format version")
	}
	names := map[string]bool{}
	for i, r := range content.Identities {
		if r == nil || !r.isComplete() || names[r.Name] {
			return nil, fmt.Errorf("it is damaged: entry %d is incomplete or repeats a name", i+1)
		}
		names[r.Name] = true
	}
	return content.Identities, nil
}

func (r *registration) isComplete() bool {
	hasOneSecret := (r.TokenEnv == "") != (len(r.Sealed) == 0)
	return isName(r.Name) && r.Host != "" && r.Type != "" && hasOneSecret
}

func (s *store) unusable(cause error) error {
	return fmt.Errorf("cannot use %s: %w. It is left as it is: put that right, or move the file away and add the "+
		"identities again", s.path, cause)
}

func (s *store) save(registrations []*registration) error {
	data, err := json.MarshalIndent(storeContent{storeVersion, registrations}, "", "  ")
	if err != nil {
		return err
	}
	// What the file holds now may have been put there since it was read.
	if _, err := openStore(filepath.Dir(s.path)); err != nil {
		return err
	}
	if err := atomicfile.Write(s.path, append(data, '\n'), 0o600); err != nil {
		return fmt.Errorf("write %s: %w", s.path, err)
	}
	s.registrations = registrations
	return nil
}

// cipher makes a key only while no secret depends on an earlier one.
func (s *store) cipher() (cipher.AEAD, error) {
	key, err := readKey(s.keyPath)
	if err != nil && !slices.ContainsFunc(s.registrations, func(r *registration) bool { return len(r.Sealed) > 0 }) {
		key, err = createKey(s.keyPath)
	}
	if err != nil {
		return nil, err
	}
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	return cipher.NewGCMWithRandomNonce(block)
}

func (s *store) seal(r *registration, secret string) error {
	aead, err := s.cipher()
	if err == nil {
		r.Sealed = aead.Seal(nil, nil, []byte(secret), r.binding())
	}
	return err
}

func (s *store) unseal(r *registration) (string, error) {
	aead, err := s.cipher()
	if err != nil {
		return "", err
	}
	secret, err := aead.Open(nil, nil, r.Sealed, r.binding())
	if err != nil {
		return "", fmt.Errorf("the entry %s was changed, or %s is not its key", r.Name, s.keyPath)
	}
	return string(secret), nil
}

func (r *registration) binding() []byte { return []byte(r.Name + "\x00" + r.Host) }

func (r *registration) describe() api.Identity {
	storage := "encrypted"
	if r.TokenEnv != "" {
		storage = "env:" + r.TokenEnv
	}
	return api.Identity{
		Name: r.Name, Type: r.Type, Scope: r.Scope, Host: r.Host, Owner: r.Owner, Agents: r.Agents,
		Storage: storage, Added: r.Added,
	}
}
