package upstream

import (
	"bufio"
	"context"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
)

var errParent = errors.New("the upstream proxy")

// parseParent keeps the text out of its error, since it may hold a password.
func parseParent(text string) (*url.URL, error) {
	if text == "" {
		return nil, nil
	}
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || u.Port() != "" && !ValidPort(u.Port()) {
		return nil, errors.New("--upstream-proxy is not a URL such as http://USER:PASSWORD@proxy.example:3128; percent-encode any / ? # or @ in the password")
	}
	if u.Port() == "" {
		u.Host = net.JoinHostPort(u.Hostname(), map[string]string{"http": "80", "https": "443"}[u.Scheme])
	}
	return u, nil
}

func (c *Client) dialThroughParent(ctx context.Context, address string) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout+handshakeTimeout)
	defer cancel()
	raw, err := c.dialDirect(ctx, c.parent.Host, nil)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errParent, err)
	}
	conn := raw
	if c.parent.Scheme == "https" {
		conn = tls.Client(raw, &tls.Config{RootCAs: c.roots, ServerName: c.parent.Hostname()})
	}
	stop := context.AfterFunc(ctx, func() { raw.Close() })
	err = c.askParent(conn, address)
	if !stop() {
		err = ctx.Err()
	}
	if err != nil {
		raw.Close()
		return nil, fmt.Errorf("%w: %w", errParent, err)
	}
	return conn, nil
}

func (c *Client) askParent(conn net.Conn, address string) error {
	request := &http.Request{Method: http.MethodConnect, URL: &url.URL{Opaque: address}, Host: address, Header: http.Header{"User-Agent": {"ratelord"}}}
	if user := c.parent.User; user != nil {
		password, _ := user.Password()
		request.Header.Set("Proxy-Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(user.Username()+":"+password)))
	}
	if err := request.Write(conn); err != nil {
		return err
	}
	answer, err := http.ReadResponse(bufio.NewReader(byteByByte{io.LimitReader(conn, maxHeaderBytes)}), request) //nolint:bodyclose // the body is the tunnel
	if err != nil {
		return err
	}
	if answer.StatusCode/100 != 2 {
		return fmt.Errorf("CONNECT was answered with status %d", answer.StatusCode)
	}
	return nil
}

// byteByByte keeps a bufio.Reader from taking the first bytes of the tunnel along with the headers.
type byteByByte struct{ io.Reader }

func (r byteByByte) Read(p []byte) (int, error) { return r.Reader.Read(p[:min(1, len(p))]) }
