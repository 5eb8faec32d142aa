//go:build linux

package main

import (
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"
)

const (
	answerSize = 2048
	// quota is so large that no rate that a machine can reach puts a pool at risk.
	quota = 100_000_000_000

	downloadPath = "/repos/acme/big/tarball"
	packPath     = "/acme/big.git/git-upload-pack"
	// searchPath leads to a pool that is always empty.
	searchPath = "/search/issues"
	uploadPath = "/repos/acme/big/releases/1/assets"
)

var answer = []byte(`{"body":"` + strings.Repeat("x", answerSize-len(`{"body":""}`)) + `"}`)

func token(owner int) string { return fmt.Sprintf("ghp_%036d", owner) }

// noise is the same incompressible bytes each time.
func noise(size int64) io.Reader { return io.LimitReader(rand.NewChaCha8([32]byte{}), size) }

// An upstream is the least of GitHub that ratelord needs. Each token is an owner of its own.
type upstream struct {
	mu      sync.Mutex
	windows map[string]window
}

type window struct{ used, reset int64 }

func serveUpstream(address, caDir string) error {
	authority, _, err := openAuthority(caDir)
	if err != nil {
		return err
	}
	handler := http.NewServeMux()
	handler.Handle("/", &upstream{windows: map[string]window{}})
	handler.HandleFunc(modelPath, serveModel)
	server := &http.Server{Addr: address, Handler: handler, TLSConfig: serverConfig(authority)}
	return server.ListenAndServeTLS("", "")
}

func (u *upstream) spend(owner string, free bool) window {
	u.mu.Lock()
	defer u.mu.Unlock()
	w := u.windows[owner]
	if now := time.Now().Unix(); now >= w.reset {
		w = window{reset: now + 3600}
	}
	if !free {
		w.used++
	}
	u.windows[owner] = w
	return w
}

func (u *upstream) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	_, owner, _ := strings.Cut(r.Header.Get("Authorization"), "_")
	now := u.spend(owner, r.URL.Path == "/rate_limit")
	h := w.Header()
	h.Set("Content-Type", "application/json; charset=utf-8")
	h.Set("X-Ratelimit-Limit", strconv.FormatInt(quota, 10))
	h.Set("X-Ratelimit-Remaining", strconv.FormatInt(quota-now.used, 10))
	h.Set("X-Ratelimit-Used", strconv.FormatInt(now.used, 10))
	h.Set("X-Ratelimit-Reset", strconv.FormatInt(now.reset, 10))
	h.Set("X-Ratelimit-Resource", "core")
	// A failed copy or write shows at the client, as a wrong length or hash.
	switch r.URL.Path {
	case "/rate_limit":
		fmt.Fprintf(w, `{"resources":{"core":{"limit":%d,"remaining":%d,"used":%d,"reset":%d}}}`, int64(quota),
			quota-now.used, now.used, now.reset)
	case "/user":
		fmt.Fprintf(w, `{"login":%q}`, "u"+owner)
	case downloadPath:
		size, _ := strconv.ParseInt(r.URL.RawQuery, 10, 64)
		h.Set("Content-Type", "application/octet-stream")
		h.Set("Content-Length", r.URL.RawQuery)
		_, _ = io.Copy(w, noise(size))
	case packPath: // one block again and again, so that making the bytes hides none of the tunnel's cost
		size, _ := strconv.ParseInt(r.URL.RawQuery, 10, 64)
		h.Set("Content-Length", r.URL.RawQuery)
		for block := make([]byte, 64<<10); size > 0; size -= int64(len(block)) {
			if _, err := w.Write(block[:min(size, int64(len(block)))]); err != nil {
				return
			}
		}
	case searchPath:
		h.Set("X-Ratelimit-Limit", "30")
		h.Set("X-Ratelimit-Remaining", "0")
		h.Set("X-Ratelimit-Used", "30")
		h.Set("X-Ratelimit-Resource", "search")
		_, _ = w.Write(answer)
	case uploadPath:
		sum, _ := digest(r.Body)
		fmt.Fprint(w, sum)
	default:
		_, _ = io.Copy(io.Discard, r.Body)
		h.Set("Content-Length", strconv.Itoa(answerSize))
		_, _ = w.Write(answer)
	}
}

func digest(r io.Reader) (string, error) {
	hash := sha256.New()
	_, err := io.Copy(hash, r)
	return fmt.Sprintf(`"%x"`, hash.Sum(nil)), err
}
