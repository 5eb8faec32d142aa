package llm_test

import (
	"bytes"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/zstd"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/provider/anthropic"
	"github.com/ratelord/ratelord/internal/provider/gemini"
	"github.com/ratelord/ratelord/internal/provider/openai"
	"github.com/ratelord/ratelord/internal/schema/event"
)

const (
	messages   = "/v1/messages"
	chat       = "/v1/chat/completions"
	responses  = "/v1/responses"
	embeddings = "/v1/embeddings"
	generate   = "/v1beta/models/m1:streamGenerateContent"
	key        = "plain0123456789key"
)

// A route is a provider and one of its paths, used as the proxy uses them.
type route struct {
	provider.Provider
	t    testing.TB
	path string
}

func at(t testing.TB, path string) route {
	if strings.HasPrefix(path, messages) {
		return route{anthropic.New(anthropic.Host), t, path}
	}
	if strings.Contains(path, ":") {
		return route{gemini.New(gemini.Host), t, path}
	}
	return route{openai.New(openai.Host), t, path}
}

// header takes lines of "Name: value".
func header(lines ...string) http.Header {
	h := http.Header{}
	for _, line := range lines {
		name, value, _ := strings.Cut(line, ": ")
		h.Set(name, value)
	}
	return h
}

func (r route) describe(body string, headers ...string) *provider.Call {
	return r.describeStream(strings.NewReader(body), headers...)
}

func (r route) describeStream(body io.Reader, headers ...string) *provider.Call {
	r.t.Helper()
	h := header(append([]string{"Authorization: Bearer " + key}, headers...)...)
	c, err := r.Describe(provider.Request{
		Method: http.MethodPost, URL: &url.URL{Path: r.path}, Header: h, Credential: r.Credential(h), Agent: h.Get("Agent"), Stream: body,
	})
	if err != nil {
		r.t.Fatal(err)
	}
	return &c
}

// answer reads a whole answer, in pieces of a few bytes.
func (r route) answer(c *provider.Call, status int, body string, headers ...string) provider.Reading {
	return r.answerInPieces(c, status, body, 7, true, headers...)
}

func (r route) answerInPieces(c *provider.Call, status int, body string, size int, whole bool, headers ...string) provider.Reading {
	reading := r.Read(c, provider.Answer{Status: status, Header: header(headers...), Head: []byte(body[:min(len(body), r.PeekSize(c, status))])})
	for piece := range slices.Chunk([]byte(body), size) {
		if n, err := reading.Meter.Write(piece); n != len(piece) || err != nil {
			r.t.Fatalf("the meter took %d of %d bytes: %v", n, len(piece), err)
		}
		clear(piece)
	}
	reading.Meter.Finish(&reading.Usage, whole)
	return reading
}

// ask is a request with about so many bytes of text.
func ask(model string, maxTokens, size int) string {
	return fmt.Sprintf(`{"max_tokens":%d,"messages":[{"role":"user","content":%q}],"model":%q}`, maxTokens, strings.Repeat("word ", size/5), model)
}

func used(input, output int) string {
	return fmt.Sprintf(`{"usage":{"input_tokens":%d,"output_tokens":%d}}`, input, output)
}

func events(data ...string) string { return "data: " + strings.Join(data, "\n\ndata: ") + "\n\n" }

func spent(u event.Usage) string {
	return fmt.Sprintf("%v in, %v out, estimated %v", u.Spent["m1/input_tokens"], u.Spent["m1/output_tokens"], u.Estimated)
}

func equal(t *testing.T, what string, got, want any) {
	t.Helper()
	if fmt.Sprint(got) != fmt.Sprint(want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

var encodings = []string{"identity", "gzip", "deflate", "Deflate", "br", "zstd"}

// compress leaves the zlib header out of "Deflate".
func compress(encoding, text string) string {
	var out bytes.Buffer
	var w io.WriteCloser
	switch encoding {
	case "gzip":
		w = gzip.NewWriter(&out)
	case "deflate":
		w = zlib.NewWriter(&out)
	case "Deflate":
		w, _ = flate.NewWriter(&out, flate.BestSpeed)
	case "br":
		w = brotli.NewWriter(&out)
	case "zstd":
		w, _ = zstd.NewWriter(&out)
	default:
		return text
	}
	_, _ = io.WriteString(w, text)
	w.Close()
	return out.String()
}

func byPool(draws []event.Draw) map[string]float64 {
	var u event.Usage
	u.Spend(draws)
	return u.Spent
}
