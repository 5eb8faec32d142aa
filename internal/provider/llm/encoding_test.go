package llm_test

import (
	"bytes"
	"crypto/rand"
	"io"
	"runtime"
	"strings"
	"testing"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/zstd"

	"github.com/ratelord/ratelord/internal/provider"
)

// openStream compresses as a server does that cannot know how much will follow, and so names a wide window.
func openStream(encoding, text string) []byte {
	var out bytes.Buffer
	var w interface {
		io.Writer
		Flush() error
	} = brotli.NewWriter(&out)
	if encoding == "zstd" {
		w, _ = zstd.NewWriter(&out)
	}
	_, _ = io.WriteString(w, text)
	_ = w.Flush()
	return out.Bytes()
}

func liveBytes() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestOpenStreamsHoldNoDecoder(t *testing.T) {
	const streams, mostEach = 20, 32 << 10
	for _, encoding := range []string{"br", "zstd"} {
		r, head := at(t, messages), header("Content-Encoding: "+encoding)
		start := openStream(encoding, strings.Repeat(events(textDelta), 2000)+events(used(100, 20)))
		var readings []provider.Reading
		before := liveBytes()
		for range streams {
			reading := r.Read(r.describe(ask("m1", 50, 300)), provider.Answer{Status: 200, Header: head})
			_, _ = reading.Meter.Write(start)
			readings = append(readings, reading)
		}
		if each := (liveBytes() - before) / streams; each > mostEach {
			t.Errorf("an open stream in %s takes %d bytes", encoding, each)
		}
		for _, reading := range readings {
			reading.Meter.Finish(&reading.Usage, false)
			equal(t, encoding, spent(reading.Usage), "100 in, 20 out, estimated false")
		}
	}
}

func TestUsageIsReadFromAStreamTooLongToKeep(t *testing.T) {
	var noise strings.Builder
	for noise.Len() < 2<<20 {
		noise.WriteString(": " + rand.Text() + "\n")
	}
	for _, encoding := range []string{"br", "zstd"} {
		r := at(t, messages)
		body := compress(encoding, events(messageStart)+noise.String()+events(`{"usage":{"output_tokens":20}}`))
		reading := r.answerInPieces(r.describe(ask("m1", 50, 300)), 200, body, 5000, true, "Content-Encoding: "+encoding)
		equal(t, encoding, spent(reading.Usage), "100 in, 20 out, estimated false")
	}
}

func TestAReusedDecoderKeepsNothingOfTheLastBody(t *testing.T) {
	for _, encoding := range []string{"br", "zstd"} {
		long := compress(encoding, used(1, 1)+strings.Repeat(" ", 1<<20)+rand.Text())
		for _, earlier := range []string{long, long + "more", long[:len(long)/2], "not compressed"} {
			r, head := at(t, messages), "Content-Encoding: "+encoding
			r.answer(r.describe(ask("m1", 50, 300)), 200, earlier, head)
			reading := r.answer(r.describe(ask("m1", 50, 300)), 200, compress(encoding, used(100, 20)), head)
			equal(t, encoding, spent(reading.Usage), "100 in, 20 out, estimated false")
		}
	}
}
