package standin

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"
)

const (
	docs = "https://docs.github.com/rest/using-the-rest-api/rate-limits-for-the-rest-api"
	// inspectedBody is how much of a request's body is held in memory. The rest streams to the hook, or nowhere.
	inspectedBody = 1 << 20
)

type object = map[string]any

// An exchange is a request and its answer in the making.
type exchange struct {
	Request
	request *http.Request
	// path is as api.github.com would see it, and base is the URL that it lies under.
	path, base string
	write      bool
	price      int
	query      *graphQLQuery

	header http.Header
	answer []byte
}

func (x *exchange) reply(status int, body any) {
	x.Status = status
	x.answer, _ = json.Marshal(body) // built here from plain values
}

func (x *exchange) fail(status int, message string) {
	x.reply(status, object{"message": message, "documentation_url": "https://docs.github.com/rest",
		"status": strconv.Itoa(status)})
}

// ServeHTTP answers as GitHub would.
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(io.LimitReader(r.Body, inspectedBody))
	if err != nil {
		panic(http.ErrAbortHandler)
	}
	r.Body = io.NopCloser(io.MultiReader(bytes.NewReader(body), r.Body))
	x := newExchange(r, body, w.Header())

	s.mu.Lock()
	options, hook := s.options, s.hook
	s.mu.Unlock()
	if x.query != nil && options.Price != nil && !x.write {
		x.price = options.Price(string(body))
	}
	defer s.admit(x)()

	select {
	case <-time.After(options.Latency):
	case <-r.Context().Done():
		return
	}
	if hook != nil && !x.Refused && hook(w, r) {
		return
	}
	_, _ = io.Copy(io.Discard, r.Body) // a client that breaks off gets no answer anyway
	x.send(w)
}

func newExchange(r *http.Request, body []byte, answer http.Header) *exchange {
	x := &exchange{
		Request: Request{
			Method: r.Method, Host: r.Host, URI: r.RequestURI, Header: r.Header.Clone(),
			Body: string(body[:min(len(body), loggedBody)]),
		},
		request: r, path: r.URL.Path, base: "https://" + r.Host, header: answer, price: 1,
		write: r.Method != http.MethodGet && r.Method != http.MethodHead && r.Method != http.MethodOptions,
	}
	if path, found := strings.CutPrefix(x.path, "/api/v3"); found {
		x.path, x.base = path, x.base+"/api/v3"
	}
	if x.path == "/graphql" || x.path == "/api/graphql" {
		x.path, x.query = "/graphql", parseQuery(body)
		x.write = x.query.mutates()
	}
	return x
}

// admit decides the answer, charges for it and logs it. The request is in flight until done is called.
func (s *Server) admit(x *exchange) (done func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	x.Time = s.now()
	x.header.Set("Date", x.Time.UTC().Format(http.TimeFormat))
	x.header.Set("Content-Type", "application/json; charset=utf-8")
	var valid bool
	x.Owner, valid = s.authenticate(x.request)

	switch {
	case strings.HasSuffix(x.path, ".git/info/refs"):
		x.answerGit()
	case x.path == "/app", strings.HasPrefix(x.path, "/app/"):
		s.answerApp(x)
	case x.Host == "github.com", strings.HasPrefix(x.Host, "uploads."), strings.HasPrefix(x.path, "/api/uploads/"):
		s.answerContent(x)
	default:
		s.answerMetered(x, valid)
	}

	s.record.add(x.Request)
	s.inFlight[x.Owner]++
	s.record.peak = max(s.record.peak, s.inFlight[x.Owner])
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.inFlight[x.Owner]--
	}
}

func (s *Server) answerMetered(x *exchange, validToken bool) {
	x.Resource = resourceOf(x.path, x.request.URL.Query().Get("search_type"))
	if !validToken {
		x.Resource = "core"
	}
	c := s.counter(counterKey{x.Owner, x.Resource, s.options.SplitCounters && x.write && x.query == nil})
	switch {
	case !validToken:
		x.fail(http.StatusUnauthorized, "Bad credentials")
		x.Cost = 1
	case !s.keepPace(x):
	case x.path == "/rate_limit":
		s.answerRateLimit(x)
	case x.price > c.remaining() && !s.options.NoLimits:
		x.refuseQuota()
	default:
		s.answerContent(x)
		free := x.Status == http.StatusNotModified && x.Owner != Anonymous || x.Status == http.StatusFound
		if !free {
			x.Cost = x.price
		}
	}
	c.used += x.Cost
	if !s.options.NoLimits {
		c.describe(x.header, x.Resource)
	}
}

var compressors = sync.Pool{New: func() any { return gzip.NewWriter(nil) }}

func (x *exchange) send(w http.ResponseWriter) {
	if len(x.answer) > 0 && strings.Contains(x.Header.Get("Accept-Encoding"), "gzip") {
		var packed bytes.Buffer
		z := compressors.Get().(*gzip.Writer)
		z.Reset(&packed)
		_, _ = z.Write(x.answer) // to memory
		_ = z.Close()
		compressors.Put(z)
		x.answer = packed.Bytes()
		x.header.Set("Content-Encoding", "gzip")
	}
	if len(x.answer) > 0 {
		x.header.Set("Content-Length", strconv.Itoa(len(x.answer)))
	}
	w.WriteHeader(x.Status)
	_, _ = w.Write(x.answer) // the client may have left
}
