package relay

import (
	"bufio"
	"maps"
	"net/http"
	"reflect"
	"strings"

	"github.com/ratelord/ratelord/internal/util/header"
)

// OwnHeaderPrefix begins the headers that are for the proxy, or from it.
const OwnHeaderPrefix = "X-Ratelord-"

var hopHeaders = [...]string{
	"Connection", "Proxy-Connection", "Keep-Alive", "Proxy-Authenticate", "Proxy-Authorization",
	"Te", "Trailer", "Transfer-Encoding", "Upgrade",
}

// dropHops removes the headers that concern one connection only.
func dropHops(h http.Header) {
	for _, line := range h["Connection"] {
		for name := range strings.SplitSeq(line, ",") {
			h.Del(strings.TrimSpace(name))
		}
	}
	for _, name := range hopHeaders {
		delete(h, name)
	}
	DropMadeUpNoCache(h)
}

// DropRequestHops removes what concerns the client's connection only.
func DropRequestHops(r *http.Request) {
	h := r.Header
	wantsTrailers := strings.Contains(header.First(h, "Te"), "trailers")
	upgrade := h["Upgrade"]
	webSocket := r.ProtoMajor == 1 && strings.EqualFold(header.First(h, "Upgrade"), "websocket") &&
		strings.Contains(strings.ToLower(strings.Join(h["Connection"], ",")), "upgrade")
	dropHops(h)
	if wantsTrailers {
		h["Te"] = []string{"trailers"}
	}
	if webSocket {
		h["Connection"] = []string{"Upgrade"}
		h["Upgrade"] = upgrade
	}
	if h["User-Agent"] == nil {
		h["User-Agent"] = nil // or Go would add its own
	}
}

func dropAnswerHops(answer *http.Response) {
	h, upgrade := answer.Header, answer.Header["Upgrade"]
	dropHops(h)
	if answer.StatusCode == http.StatusSwitchingProtocols {
		h["Connection"] = []string{"Upgrade"}
		h["Upgrade"] = upgrade
	}
}

// madeUpNoCache is the Cache-Control value that Go's parser adds beside Pragma: no-cache.
var madeUpNoCache = func() string {
	r, _ := http.ReadRequest(bufio.NewReader(strings.NewReader("GET / HTTP/1.0\r\nPragma: no-cache\r\n\r\n")))
	return header.First(r.Header, "Cache-Control")
}()

// DropMadeUpNoCache tells that value from an equal one that was really sent by its address, the only trace that is
// left.
func DropMadeUpNoCache(h http.Header) {
	value := header.First(h, "Cache-Control")
	if value == madeUpNoCache &&
		reflect.ValueOf(value).UnsafePointer() == reflect.ValueOf(madeUpNoCache).UnsafePointer() {
		delete(h, "Cache-Control")
	}
}

// DropOwnHeaders removes the X-Ratelord-* headers.
func DropOwnHeaders(h http.Header) {
	maps.DeleteFunc(h, func(name string, _ []string) bool { return strings.HasPrefix(name, OwnHeaderPrefix) })
}

// CopyHeader also keeps the server from making up the two headers that it would add.
func CopyHeader(to, from http.Header) {
	to["Date"], to["Content-Type"] = nil, nil
	maps.Copy(to, from)
}
