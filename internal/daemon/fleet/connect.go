package fleet

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

// redisTimeout is the longest that any call to Redis may take. It is well below the life of a lease.
const redisTimeout = time.Second

// noRetries is the client's way to say so. The next round is the retry.
const noRetries = -1

var errBadURL = errors.New("--redis is not a URL that can be used; write redis://[USER:PASSWORD@]HOST:PORT[/DB], " +
	"rediss://… for TLS, or for Sentinel add ?master_name=NAME&addr=HOST:PORT, " +
	"and percent-encode any @ : / ? # in the password")

func init() { redis.SetLogger(silent{}) } // the fleet logs each loss of Redis once, and not every failed dial

type silent struct{}

func (silent) Printf(context.Context, string, ...any) {}

// dial connects to nothing yet. Its error never quotes the URL, which may hold a password.
func dial(rawURL string) (client *redis.Client, address string, err error) {
	u, err := url.Parse(rawURL)
	if err != nil || u.Fragment != "" || u.Host == "" && u.Scheme != "unix" {
		return nil, "", errBadURL
	}
	if u.Query().Has("master_name") {
		o, err := redis.ParseFailoverURL(rawURL)
		if err != nil {
			return nil, "", errBadURL
		}
		o.DialTimeout = redisTimeout
		o.ReadTimeout = redisTimeout
		o.WriteTimeout = redisTimeout
		o.ContextTimeoutEnabled = true
		o.MaxRetries = noRetries
		o.DialerRetries = 1
		return redis.NewFailoverClient(o), strings.Join(o.SentinelAddrs, ","), nil
	}
	o, err := redis.ParseURL(rawURL)
	if err != nil {
		return nil, "", errBadURL
	}
	return newClient(o), o.Addr, nil
}

func newClient(o *redis.Options) *redis.Client {
	// The subscription reconnects under no context of ours, and cannot be closed meanwhile.
	o.DialTimeout = redisTimeout
	o.ReadTimeout = redisTimeout
	o.WriteTimeout = redisTimeout
	o.ContextTimeoutEnabled = true
	o.MaxRetries = noRetries
	o.DialerRetries = 1
	return redis.NewClient(o)
}

// A link is a client of Redis. Any failure replaces it whole, so that no connection to a former master lingers.
type link struct {
	*redis.Client
	opened time.Time
	// unsubscribe is nil until the link listens.
	unsubscribe context.CancelFunc
}

func (l *link) close() {
	if l.unsubscribe != nil {
		l.unsubscribe()
	}
	l.Close()
}

func (f *Fleet) redis() *redis.Client { return f.link.Load().Client }

// reconnect replaces the link, at most once a second.
func (f *Fleet) reconnect(cause error) {
	if time.Since(f.link.Load().opened) < time.Second {
		return
	}
	client, _, _ := dial(f.url) // Connect has checked the URL
	if redis.IsReadOnlyError(cause) {
		client = followMaster(client)
	}
	next := &link{Client: client, opened: time.Now()}
	f.subscribe(next)
	f.link.Swap(next).close()
}

// followMaster trades a client of a replica for one of its master. After a planned FAILOVER the URL, and for a while
// Sentinel too, still name the former master.
func followMaster(client *redis.Client) *redis.Client {
	ctx, cancel := context.WithTimeout(context.Background(), redisTimeout)
	defer cancel()
	role, err := client.Do(ctx, "ROLE").Slice()
	if err != nil || len(role) < 3 || role[0] != "slave" {
		return client
	}
	defer client.Close()
	o := client.Options()
	return newClient(&redis.Options{Addr: net.JoinHostPort(fmt.Sprint(role[1]), fmt.Sprint(role[2])),
		Username: o.Username, Password: o.Password, DB: o.DB, TLSConfig: o.TLSConfig})
}

// refused reports whether Redis answered, and will not have us. No retry mends that.
func refused(err error) bool {
	text := err.Error()
	for _, sign := range []string{
		"WRONGPASS", "NOAUTH", "NOPERM", "invalid password", "without any password configured", "x509:", "DB index",
	} {
		if strings.Contains(text, sign) {
			return true
		}
	}
	return false
}
