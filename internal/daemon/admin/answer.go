package admin

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strconv"

	"github.com/ratelord/ratelord/internal/schema/api"
)

// A handler's error becomes the answer.
type handler func(http.ResponseWriter, *http.Request) error

func (h handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	err := h(w, r)
	if err == nil {
		return
	}
	writeJSON(w, statusOf(err), api.Error{Message: err.Error()})
}

func statusOf(err error) int {
	if refusal, ok := errors.AsType[*api.Error](err); ok && refusal.Code != 0 {
		return refusal.Code
	}
	return http.StatusInternalServerError
}

// answer serves what get returns as JSON.
func answer(get func(*http.Request) (any, error)) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		body, err := get(r)
		if err == nil {
			writeJSON(w, http.StatusOK, body)
		}
		return err
	}
}

// Showing serves what get returns as JSON.
func Showing[Out any](get func() Out) http.Handler {
	return answer(func(*http.Request) (any, error) { return get(), nil })
}

// WithBody serves a call that takes and returns JSON.
func WithBody[In, Out any](call func(context.Context, In) (Out, error)) http.Handler {
	return handler(func(w http.ResponseWriter, r *http.Request) error {
		data, err := readBody(w, r)
		if err != nil {
			return err
		}
		var in In
		if err := decode(data, &in); err != nil {
			return err
		}
		out, err := call(r.Context(), in)
		if err == nil {
			writeJSON(w, http.StatusOK, out)
		}
		return err
	})
}

// stream serves an answer of any length. A failure after its first byte breaks the connection, so that the part
// already sent cannot pass for the whole.
func stream(contentType string, write func(io.Writer, url.Values) error) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		q, err := query(r)
		if err != nil {
			return err
		}
		w.Header().Set("Content-Type", contentType)
		out := &watchedWriter{Writer: w}
		if err = write(out, q); err != nil && out.used {
			panic(http.ErrAbortHandler)
		}
		return err
	}
}

type watchedWriter struct {
	io.Writer
	used bool
}

func (w *watchedWriter) Write(p []byte) (int, error) {
	w.used = true
	return w.Writer.Write(p)
}

func writeJSON(w http.ResponseWriter, code int, body any) {
	data, err := json.Marshal(body)
	if err != nil {
		writeJSON(w, http.StatusInternalServerError, api.Error{Message: "encoding the answer: " + err.Error()})
		return
	}
	data = append(data, '\n')
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Content-Length", strconv.Itoa(len(data)))
	w.WriteHeader(code)
	_, _ = w.Write(data) // fails only if the caller has left
}

// query is r.URL.Query, but does not drop a malformed filter and answer as if there were none.
func query(r *http.Request) (url.Values, error) {
	q, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return nil, api.Errorf(http.StatusBadRequest, "the query string is malformed: %v", err)
	}
	return q, nil
}

func flag(q url.Values, name string) (bool, error) {
	if !q.Has(name) {
		return false, nil
	}
	on, err := strconv.ParseBool(q.Get(name))
	if err != nil {
		return false, api.Errorf(http.StatusBadRequest, "%s must be 1 or 0, not %.40q", name, q.Get(name))
	}
	return on, nil
}

const contentSecurityPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src " +
	"'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"

func withSafeHeaders(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h := w.Header()
		h.Set("Content-Security-Policy", contentSecurityPolicy)
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("Cross-Origin-Resource-Policy", "same-origin")
		h.Set("Cache-Control", "no-store")
		next.ServeHTTP(w, r)
	})
}
