package llm

import (
	"bufio"
	"io"
	"net/http"
	"strings"
	"sync"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/flate"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zlib"
	"github.com/klauspost/compress/zstd"
)

const (
	// mostDecoded bounds the work that a small compressed body can cause.
	mostDecoded = 256 << 20
	// zstdWindow is the most that HTTP allows a sender to use.
	zstdWindow = 8 << 20
)

// A wideDecoder holds a window of megabytes, however short the body, and so is reused.
type wideDecoder interface {
	io.Reader
	Reset(io.Reader) error
}

var wideDecoders = map[string]*sync.Pool{
	"br": {New: func() any { return brotli.NewReader(nil) }},
	"zstd": {New: func() any {
		// With a concurrency of 1 it starts no goroutine, and so needs no closing. The options are valid.
		decoder, _ := zstd.NewReader(nil,
			zstd.WithDecoderConcurrency(1), zstd.WithDecoderLowmem(true), zstd.WithDecoderMaxWindow(zstdWindow))
		return decoder
	}},
}

func encodingOf(h http.Header) string {
	return strings.ToLower(strings.TrimSpace(h.Get("Content-Encoding")))
}

// decode undoes a body's Content-Encoding. A body that cannot be decoded reads as empty. done is due after reading.
func decode(body io.Reader, h http.Header) (in *bufio.Reader, done func()) {
	encoding := encodingOf(h)
	pool := wideDecoders[encoding]
	if pool == nil {
		return bounded(decompress(bufio.NewReader(body), encoding)), func() {}
	}
	decoder := pool.Get().(wideDecoder)
	// The buffer also keeps zstd from decoding a short body whole, past mostDecoded.
	err := decoder.Reset(bufio.NewReader(body))
	return bounded(decoder, err), func() {
		_ = decoder.Reset(nil) // lets go of the body
		pool.Put(decoder)
	}
}

func bounded(plain io.Reader, err error) *bufio.Reader {
	if err != nil {
		plain = http.NoBody
	}
	in := bufio.NewReader(io.LimitReader(plain, mostDecoded))
	skip(in, byteOrderMark)
	return in
}

func decompress(in *bufio.Reader, encoding string) (io.Reader, error) {
	switch encoding {
	case "", "identity":
		return in, nil
	case "gzip", "x-gzip":
		return gzip.NewReader(in)
	case "deflate":
		// Some servers leave out the zlib header.
		if head, _ := in.Peek(2); len(head) == 2 && head[0]&0x0f == 8 && (int(head[0])<<8|int(head[1]))%31 == 0 {
			return zlib.NewReader(in)
		}
		return flate.NewReader(in), nil
	}
	return http.NoBody, nil
}
