package websocket

import (
	"bytes"
	"compress/flate"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"strings"
	"testing"

	"github.com/gobwas/ws"
	"pgregory.net/rapid"

	_ "github.com/ratelord/ratelord/internal/test/testenv/seeded"
	"github.com/ratelord/ratelord/internal/util/spool"
)

// A notes is a Watcher that keeps the first bytes of each message.
type notes struct {
	keep           int64
	sent, received []string
	judge          func(ctx context.Context, text string) []byte
}

func (n *notes) Sending(ctx context.Context, text io.Reader) []byte {
	start, _ := io.ReadAll(io.LimitReader(text, n.keep))
	n.sent = append(n.sent, string(start))
	if n.judge == nil {
		return nil
	}
	return n.judge(ctx, string(start))
}

func (n *notes) Received(text io.Reader) {
	start, _ := io.ReadAll(io.LimitReader(text, n.keep))
	n.received = append(n.received, string(start))
}

func (n *notes) NoRoom() []byte { return []byte("no room") }

func watch(t *testing.T, n *notes, room int64) (client *Conn, server net.Conn) {
	near, server := net.Pipe()
	disk := &spool.Disk{Dirs: []string{t.TempDir()}, Limit: room, Log: slog.New(slog.DiscardHandler)}
	client = Watch(t.Context(), near, n, disk)
	t.Cleanup(func() { client.Close() })
	return client, server
}

func masked(f ws.Frame) []byte { return ws.MustCompileFrame(ws.MaskFrame(f)) }

// drawStream returns some messages and their frames: cut anywhere, with pings among them, and perhaps compressed
// against the earlier ones.
func drawStream(t *rapid.T, mask bool) (texts []string, stream []byte) {
	var packed bytes.Buffer
	packer, _ := flate.NewWriter(&packed, flate.DefaultCompression)
	add := func(f ws.Frame) {
		if mask {
			f = ws.MaskFrame(f)
		}
		stream = append(stream, ws.MustCompileFrame(f)...)
	}
	for range rapid.IntRange(1, 5).Draw(t, "messages") {
		text := strings.Repeat(rapid.SampledFrom([]string{"one word ", "another ", ""}).Draw(t, "word"),
			rapid.SampledFrom([]int{1, 20, 5000, 20000}).Draw(t, "times"))
		texts = append(texts, text)
		data, compressed := []byte(text), rapid.Bool().Draw(t, "compressed")
		if compressed {
			packed.Reset()
			_, _ = packer.Write(data)
			_ = packer.Flush()
			data = packed.Bytes()[:packed.Len()-4]
		}
		for op, last := ws.OpText, false; !last; op = ws.OpContinuation {
			cut := rapid.IntRange(0, len(data)).Draw(t, "cut")
			if last = rapid.Bool().Draw(t, "last"); last {
				cut = len(data)
			}
			if rapid.Bool().Draw(t, "ping") {
				add(ws.NewPingFrame([]byte("ping")))
			}
			f := ws.NewFrame(op, last, data[:cut])
			f.Header.Rsv = ws.Rsv(compressed && op == ws.OpText, false, false)
			add(f)
			data = data[cut:]
		}
	}
	return texts, stream
}

// sorted parts a stream's data frames from its control frames, which may overtake a message that is being judged.
func sorted(stream []byte) (data, control []byte) {
	for r := bytes.NewReader(stream); r.Len() > 0; {
		f, err := readFrame(r)
		switch {
		case err != nil:
			return nil, nil
		case f.Header.OpCode.IsControl():
			control = append(control, ws.MustCompileFrame(f)...)
		default:
			data = append(data, ws.MustCompileFrame(f)...)
		}
	}
	return data, control
}

func TestFramesPassUnchangedAndAreRead(outer *testing.T) {
	rapid.Check(outer, func(t *rapid.T) {
		n := &notes{keep: rapid.SampledFrom([]int64{5, 1 << 20}).Draw(t, "keep")}
		client, server := watch(outer, n, 1<<30)
		sent, up := drawStream(t, true)
		received, down := drawStream(t, false)
		go client.Write(up)   //nolint:errcheck // what arrives is compared
		go server.Write(down) //nolint:errcheck // the same
		gotUp, gotDown := make([]byte, len(up)), make([]byte, len(down))
		_, _ = io.ReadFull(server, gotUp)
		_, _ = io.ReadFull(client, gotDown)
		client.Close()

		data, control := sorted(up)
		gotData, gotControl := sorted(gotUp)
		if !bytes.Equal(gotDown, down) || !bytes.Equal(gotData, data) || !bytes.Equal(gotControl, control) {
			t.Fatal("the frames were changed")
		}
		for _, way := range [...]struct{ got, want []string }{{n.sent, sent}, {n.received, received}} {
			for i, text := range way.want {
				if len(way.got) != len(way.want) || way.got[i] != text[:min(int64(len(text)), n.keep)] {
					t.Fatalf("message %d of %d was misread, among %d", i, len(way.want), len(way.got))
				}
			}
		}
	})
}

func wantFrame(t *testing.T, from io.Reader, op ws.OpCode, text string) {
	t.Helper()
	f, err := readFrame(from)
	if f.Header.Masked {
		f = ws.UnmaskFrame(f)
	}
	if err != nil || f.Header.OpCode != op || !strings.Contains(string(f.Payload), text) {
		t.Fatalf("got %v %q, %v; want %v %q", f.Header.OpCode, f.Payload, err, op, text)
	}
}

func TestAHeldMessageStopsNoPingAndARefusalEndsTheConnection(t *testing.T) {
	verdict := make(chan []byte)
	client, server := watch(t, &notes{keep: 9, judge: func(context.Context, string) []byte { return <-verdict }}, 0)
	_, _ = client.Write(masked(ws.NewTextFrame([]byte("a turn"))))
	_, _ = server.Write(ws.CompiledPing)
	wantFrame(t, client, ws.OpPing, "")
	_, _ = client.Write(masked(ws.NewPongFrame(nil)))
	wantFrame(t, server, ws.OpPong, "")

	verdict <- []byte("no")
	wantFrame(t, client, ws.OpText, "no")
	wantFrame(t, client, ws.OpClose, "ratelord")
	if rest, _ := io.ReadAll(server); len(rest) > 0 {
		t.Errorf("the server got %q", rest)
	}
}

func TestAHoldEndsWhenItsClientSaysGoodbye(t *testing.T) {
	client, server := watch(t, &notes{judge: func(ctx context.Context, _ string) []byte {
		<-ctx.Done()
		return []byte("left")
	}}, 0)
	_, _ = client.Write(append(masked(ws.NewTextFrame([]byte("a turn"))), masked(ws.NewCloseFrame(nil))...))
	wantFrame(t, client, ws.OpText, "left")
	wantFrame(t, client, ws.OpClose, "")
	if _, err := readFrame(server); !errors.Is(err, io.EOF) {
		t.Errorf("the server's read ended with %v", err)
	}
}

func TestAMessageWithNoRoomIsNotSentUnjudged(t *testing.T) {
	client, server := watch(t, &notes{}, 0)
	go client.Write(masked(ws.NewTextFrame(make([]byte, 4<<20)))) //nolint:errcheck // it is cut
	wantFrame(t, client, ws.OpText, "no room")
	wantFrame(t, client, ws.OpClose, "")
	if rest, _ := io.ReadAll(server); len(rest) > 0 {
		t.Errorf("the server got %d bytes", len(rest))
	}
}

func readFrame(r io.Reader) (f ws.Frame, err error) {
	if f.Header, err = ws.ReadHeader(r); err == nil {
		f.Payload = make([]byte, f.Header.Length)
		_, err = io.ReadFull(r, f.Payload)
	}
	return f, err
}
