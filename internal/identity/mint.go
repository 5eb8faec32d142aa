package identity

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/schema/api"
)

const mintWorkload = "mint"

// A mintedToken is the latest that a registered private key has obtained. It leaves the daemon only for its provider.
type mintedToken struct {
	minter provider.Minter

	mu    sync.Mutex
	token string
	// The token serves until usableUntil. From mintAt on, the next demand starts a mint.
	usableUntil, mintAt time.Time
	failures            int
	failure             error
}

// awaitToken mints only on demand. Late in a token's life its successor is minted in the background, so that an
// identity in steady use keeps no request waiting.
func (d *Directory) awaitToken(ctx context.Context, c *credential) (string, error) {
	token, due, _ := c.minted.current()
	if due {
		minting := d.startOnce(taskKey{mint: c}, 0, func() {
			if _, due, _ := c.minted.current(); !due { // the mint before has only just ended
				return
			}
			if err := d.mint(d.ctx, c); err != nil {
				d.log.Warn(c.kind+" token not minted", "identity", c.id, "error", err)
			}
		})
		if token == "" {
			minting.wait(ctx, taskWait+callTimeout)
		}
	}
	token, _, failure := c.minted.current()
	if token == "" {
		return "", cmp.Or(ctx.Err(), failure, fmt.Errorf("no %s token has been minted yet", c.kind))
	}
	return token, nil
}

func (m *mintedToken) current() (token string, due bool, failure error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now().Round(0) // the monotonic clock stands still while a laptop sleeps
	if now.Before(m.usableUntil) {
		token = m.token
	}
	return token, !now.Before(m.mintAt), m.failure
}

// discardToken drops a minted token that got a 401. The short pause keeps a run of 401s from becoming a run of mints.
func (c *credential) discardToken() {
	m := c.minted
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.token != "" {
		m.token = ""
		m.mintAt = time.Now().Add(pollGap)
		m.failure = fmt.Errorf("%s rejected its %s token; another will be minted", c.server.accounts.Title(), c.kind)
	}
}

func (d *Directory) mint(ctx context.Context, c *credential) error {
	m := c.minted
	now := time.Now()
	request, err := m.minter.Request(now)
	if err != nil {
		return invalid("the private key cannot sign: %v", err)
	}
	call := newCall(c, mintWorkload, request)
	call.intent.MaxWait = taskWait
	a := d.sendAs(ctx, c.server.qualify(m.minter.Signer()), call, "")
	token, lifetime := m.minter.Read(a.usage.Status, a.body, cmp.Or(a.usage.Date, time.Now()))

	m.mu.Lock()
	defer m.mu.Unlock()
	if a.err != nil || !isToken(token) {
		m.failure = c.mintFailure(a)
		m.mintAt = time.Now().Add(max(a.pause(), backoff(m.failures)))
		m.failures++
		return m.failure
	}
	m.token = token
	m.failures, m.failure = 0, nil
	m.mintAt = now.Add(lifetime * 3 / 4)
	m.usableUntil = now.Add(lifetime * 19 / 20)
	return nil
}

func (c *credential) mintFailure(a answer) error {
	message := fmt.Sprintf("no %s token was minted: %v", c.kind, a.failure())
	if a.transient() || a.usage.Status < http.StatusBadRequest {
		return api.Errorf(http.StatusBadGateway, "%s", message)
	}
	return invalid("%s; %s", message, c.minted.minter.Advice(a.usage.Status))
}
