package http1

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// These tests hold a Server to net/http's: whatever a client sends, the handler and the client see the same from both.

// mirror tells in a header what it was asked, and answers as the query says.
func mirror(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	q, h := r.URL.Query(), w.Header()
	for range len(q["continue"]) {
		w.WriteHeader(http.StatusContinue)
	}
	h.Set("Seen", fmt.Sprintf("%q %q %q %q %q %d %x %v %q %v", r.Method, r.RequestURI, r.Proto, r.Host, r.Header, r.ContentLength, sha256.Sum256(body), err, r.Trailer, r.Close))
	h["Content-Type"], h["Twice"], h["Broken"] = q["type"], []string{"a", "b"}, []string{"one\r\nInjected: line"}
	for _, name := range []string{"Content-Length", "Connection", "Trailer", "Date"} {
		if q.Has(name) {
			h.Set(name, q.Get(name))
		}
	}
	if q.Has("undated") {
		h["Date"] = nil
	}
	w.WriteHeader(must(strconv.Atoi(cmp.Or(q.Get("status"), "200"))))
	_ = http.NewResponseController(w).Flush() // or net/http would work out the length of a short body
	for i, size := range q["write"] {
		_, _ = io.WriteString(w, strings.Repeat(strconv.Itoa(i), must(strconv.Atoi(size))))
	}
	if q.Has("Trailer") {
		h[http.TrailerPrefix+q.Get("Trailer")], h[http.TrailerPrefix+"Unannounced"] = []string{"1"}, []string{"2"}
	}
	if q.Has("abort") {
		_ = http.NewResponseController(w).Flush()
		panic(http.ErrAbortHandler)
	}
}

// transcript sends everything, and then lists the answers up to the connection's end.
func transcript(t testing.TB, s *site, methods []string, pieces []string) (lines []string) {
	c := s.dial(t)
	defer c.NetConn().Close()
	go c.send(append(slices.Clone(pieces), "GET /?write=1 HTTP/1.1\r\nHost: last\r\nConnection: close\r\n\r\n")...)
	for {
		res, err := http.ReadResponse(c.in, &http.Request{Method: append(methods, http.MethodGet)[0]})
		if err != nil {
			return lines
		}
		body, err := io.ReadAll(res.Body)
		res.Body.Close()
		if date := res.Header["Date"]; date != nil && date[0] != "fixed" {
			date[0] = "now"
		}
		lines = append(lines, fmt.Sprintf("%d %q %q close=%v %d bytes %x whole=%v %q",
			res.StatusCode, res.TransferEncoding, res.Header, res.Close, len(body), sha256.Sum256(body), err == nil, res.Trailer))
		if res.StatusCode >= http.StatusOK && len(methods) > 0 {
			methods = methods[1:]
		}
	}
}

func wantSame(t testing.TB, ours, library *site, methods []string, pieces ...string) {
	t.Helper()
	got, want := transcript(t, ours, methods, pieces), transcript(t, library, methods, pieces)
	if len(want) == 0 || !slices.Equal(got, want) {
		t.Fatalf("for %.2000q\ngot:\n%.3000s\nnet/http gave:\n%.3000s", pieces, strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
}

func post(target, headers, body string) string {
	return fmt.Sprintf("POST %s HTTP/1.1\r\nHost: localhost\r\n%sContent-Length: %d\r\n\r\n%s", target, headers, len(body), body)
}

var ordinary = []string{
	get("/"), get("//a/%2F/../b;c?write=3&x=%zz;y"), get("/?write=0&write=1&write=16384&write=40000"), get("/?write=5&Content-Length=5&type=text/plain"),
	get("/?write=40000&write=1&Content-Length=40001"), get("/?Content-Length=0"), get("/?Content-Length=many&write=2"), get("/?status=599&write=1"),
	get("/?status=204&write=1&Content-Length=1"), get("/?status=304&Content-Length=9&type=text/plain"), get("/?Trailer=Sum&write=7"),
	get("/?continue&continue&write=1"), get("/?undated"), get("/?Date=fixed"),
	"HEAD /?write=9&Content-Length=9 HTTP/1.1\r\nHost: localhost\r\n\r\n", "HEAD /?write=9 HTTP/1.1\r\nHost: localhost\r\n\r\n",
	"GET / HTTP/1.1\nhost: LOCALHOST:443\nx-folded: a\n b\nX-Twice: 1\nx-twice: 2\nX-Empty:\nPragma: no-cache\nX-Bytes: \xff\n\n",
	"PURGE / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 0\r\nTrailer: Sum\r\nTE: trailers\r\n\r\n",
	post("/", "", "x"), post("/", "", get("/smuggled")), post("/", "Content-Length: 2\r\n", "{}"), post("/?write=1", "", strings.Repeat("b", maxBody)),
	post("/", "", "stray line") + "\r\n",
}

var unusual = []string{
	"GET /?Content-Length=0 HTTP/1.0\r\nConnection: keep-alive\r\n\r\n", "GET https://localhost/ HTTP/1.1\r\nHost: other\r\n\r\n", "GET / HTTP/1.1\r\nHost:\r\n\r\n",
	"OPTIONS * HTTP/1.1\r\nHost: localhost\r\n\r\n", "GET / HTTP/1.1\r\nHost: localhost\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\r\n",
	"POST / HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\nContent-Length: 3\r\nTrailer: Sum\r\n\r\n1\r\nx\r\n0\r\nSum: 1\r\n\r\n",
	post("/", "Expect: 100-continue\r\n", "x"), post("/", "", strings.Repeat("b", maxBody+1)), post("/", "Cookie: "+strings.Repeat("c", maxHead)+"\r\n", ""),
}

// After one of these the connection ends.
var (
	lastOrdinary = []string{
		"GET / HTTP/1.1\r\nHost: localhost\r\nConnection: keep-alive, Close\r\n\r\n", get("/?Connection=close&write=1"),
		get("/?write=3&abort"), get("/") + get("/?status=99&write=1"), get("/?write=3&Content-Length=9&abort"), get("/?write=3&Content-Length=9"), get("/?write=9&Content-Length=3"),
	}
	malformed = []string{
		"nonsense\r\n", "GET / HTTP/1.1\r\n\r\n", "GET / HTTP/2.0\r\nHost: localhost\r\n\r\n", "GET / HTTP/1.1\r\nHost: a b\r\n\r\n", "GET /%zz HTTP/1.1\r\nHost: localhost\r\n\r\n",
		post("/", "Host: second\r\n", ""), post("/", "Content-Length: 1\r\n", "xx"), post("/", "Transfer-Encoding : chunked\r\n", "0\r\n\r\n"),
		post("/", "Transfer-Encoding: gzip\r\n", ""), post("/", "X-Nul: \x00\r\n", ""), post("/", "X-Return: a\rb\r\n", ""), post("/", "Expect: wonders\r\n", ""),
		post("/", ": nameless\r\n", ""), "POST / HTTP/1.1\r\nHost: localhost\r\nContent-Length: +1\r\n\r\nx",
	}
)

func methodsOf(requests ...string) (methods []string) {
	for _, request := range requests {
		methods = append(methods, strings.Fields(request)[0])
	}
	return methods
}

func TestEachKindOfRequestIsAnsweredAsByNetHTTP(t *testing.T) {
	ours, library := newSite(t, false, mirror), newSite(t, true, mirror)
	for fallbacks, requests := range [][]string{slices.Concat(ordinary, lastOrdinary), slices.Concat(unusual, malformed)} {
		for _, request := range requests {
			before := ours.fallbacks.Load()
			wantSame(t, ours, library, methodsOf(request), request)
			if got := ours.fallbacks.Load() - before; got != int64(fallbacks) {
				t.Errorf("%.100q went to net/http %d times", request, got)
			}
		}
	}
}

func TestRequestsCutAndJoinedAnyWayAreAnsweredAsByNetHTTP(t *testing.T) {
	ours, library := newSite(t, false, mirror), newSite(t, true, mirror)
	random := rand.New(rand.NewPCG(1, 2))
	for range 150 {
		var requests, pieces []string
		for range 1 + random.IntN(6) {
			kinds := [][]string{ordinary, ordinary, ordinary, ordinary, unusual}[random.IntN(5)]
			requests = append(requests, kinds[random.IntN(len(kinds))])
		}
		for rest := strings.Join(requests, ""); rest != ""; {
			n := min(len(rest), 1+random.IntN(1<<random.IntN(20)))
			pieces, rest = append(pieces, rest[:n]), rest[n:]
		}
		wantSame(t, ours, library, methodsOf(requests...), pieces...)
	}
}

func FuzzAnOrdinaryRequestIsOneThatNetHTTPTakes(f *testing.F) {
	for _, request := range slices.Concat(ordinary, unusual, malformed) {
		f.Add([]byte(request[:min(len(request), 300)]))
	}
	plain := func(w http.ResponseWriter, r *http.Request) { r.URL.RawQuery = ""; mirror(w, r) }
	ours, library := newSite(f, false, plain), newSite(f, true, plain)
	f.Fuzz(func(t *testing.T, data []byte) {
		data = data[:min(len(data), maxHead)]
		r, rest := parsers.New().(*parser).parse(data)
		if r == nil {
			if len(rest) != len(data) {
				t.Fatalf("%d of %d bytes are left for net/http", len(rest), len(data))
			}
			return
		}
		wantSame(t, ours, library, []string{r.Method}, string(data[:len(data)-len(rest)]), strings.Repeat("b", int(r.ContentLength)))
	})
}
