package upstream

import (
	"bufio"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"maps"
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
	if err != nil || defaultPorts[u.Scheme] == "" || u.Hostname() == "" || u.Port() != "" && !ValidPort(u.Port()) {
		return nil, errors.New("--upstream-proxy is not a URL such as http://USER:PASSWORD@proxy.example:3128; " +
			"percent-encode any / ? # or @ in the password")
	}
	if u.Port() == "" {
		u.Host = net.JoinHostPort(u.Hostname(), defaultPorts[u.Scheme])
	}
	return u, nil
}

func (c *Client) dialParent(ctx context.Context) (net.Conn, error) {
	conn, err := c.dialDirect(ctx, c.parent.Host, nil)
	if err == nil && c.parent.Scheme == "https" {
		conn, err = c.handshake(ctx, conn, c.parent.Hostname())
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errParent, err)
	}
	return conn, nil
}

func (c *Client) dialThroughParent(ctx context.Context, address string) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout+handshakeTimeout)
	defer cancel()
	conn, err := c.dialParent(ctx)
	if err != nil {
		return nil, err
	}
	stop := context.AfterFunc(ctx, func() { conn.Close() })
	err = c.askParent(conn, address)
	if !stop() {
		err = ctx.Err()
	}
	if err != nil {
		conn.Close()
		return nil, fmt.Errorf("%w: %w", errParent, err)
	}
	return conn, nil
}

// parentHeader holds the credentials for the parent proxy. It is empty, not nil, if there are none.
func (c *Client) parentHeader() http.Header {
	header := http.Header{}
	if user := c.parent.User; user != nil {
		password, _ := user.Password()
		credentials := base64.StdEncoding.EncodeToString([]byte(user.Username() + ":" + password))
		header.Set("Proxy-Authorization", "Basic "+credentials)
	}
	return header
}

// withHeader returns a copy of a request with more headers.
func withHeader(req *http.Request, more http.Header) *http.Request {
	out := *req
	out.Header = http.Header{}
	maps.Copy(out.Header, req.Header)
	maps.Copy(out.Header, more)
	return &out
}

func (c *Client) askParent(conn net.Conn, address string) error {
	request := &http.Request{Method: http.MethodConnect, URL: &url.URL{Opaque: address}, Host: address}
	request.Header = c.parentHeader()
	request.Header.Set("User-Agent", "ratelord")
	if err := request.Write(conn); err != nil {
		return err
	}
	head := bufio.NewReader(byteByByte{io.LimitReader(conn, maxHeaderBytes)})
	answer, err := http.ReadResponse(head, request) //nolint:bodyclose // the body is the tunnel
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
