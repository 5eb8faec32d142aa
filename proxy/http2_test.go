package proxy

import (
	"net"
	"net/http"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

// writeLog keeps each write apart.
type writeLog struct {
	net.Conn
	writes chan string
}

func (l writeLog) Write(p []byte) (int, error) {
	l.writes <- string(p)
	return len(p), nil
}

func TestHTTP2HeadersWaitBrieflyForTheBody(t *testing.T) {
	const (
		headers     = "\x00\x00\x01\x01\x04\x00\x00\x00\x01h"
		lastHeaders = "\x00\x00\x01\x01\x05\x00\x00\x00\x01h"
		data        = "\x00\x00\x01\x00\x01\x00\x00\x00\x01d"
	)
	for name, c := range map[string]struct{ written, atOnce, later []string }{
		"with a body":         {written: []string{headers, data, data}, atOnce: []string{headers + data, data}},
		"with no body":        {written: []string{lastHeaders}, atOnce: []string{lastHeaders}},
		"already together":    {written: []string{headers + data}, atOnce: []string{headers + data}},
		"whose body is late":  {written: []string{headers}, later: []string{headers}},
		"late after a prompt": {written: []string{headers, data, headers}, atOnce: []string{headers + data}, later: []string{headers}},
	} {
		synctest.Test(t, func(t *testing.T) {
			log := writeLog{writes: make(chan string, len(c.written))}
			check := func(when string, wanted []string) {
				synctest.Wait()
				var got []string
				for len(log.writes) > 0 {
					got = append(got, <-log.writes)
				}
				if !slices.Equal(got, wanted) {
					t.Errorf("an answer %s: %q went %s, want %q", name, got, when, wanted)
				}
			}
			conn := &http2Conn{Conn: log}
			for _, frame := range c.written {
				want(t, "bytes taken", must(conn.Write([]byte(frame))), len(frame))
			}
			check("at once", c.atOnce)
			time.Sleep(bodyWait)
			check("later", c.later)
		})
	}
}

func TestHTTP2IsOfferedOnlyInsideTLS(t *testing.T) {
	g := start(t, setup{})
	protocols := new(http.Protocols)
	protocols.SetUnencryptedHTTP2(true)
	if r := g.via(g.newClient(&http.Transport{Protocols: protocols}), "http://"+g.addr+"/repos/o/r"); r.err == nil {
		t.Errorf("the base URL answered HTTP/2 without TLS: %v", r)
	}
	res, err := g.clientFor("", true).Do(newRequest(t.Context(), http.MethodGet, apiURL+"/repos/o/r", nil))
	if err != nil {
		t.Fatal(err)
	}
	defer res.Body.Close()
	want(t, "protocol", res.Proto, "HTTP/2.0")
}
