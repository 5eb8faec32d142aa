package websocket

import (
	"bytes"
	"errors"
	"io"
	"strings"

	"github.com/gobwas/ws"
	"github.com/klauspost/compress/flate"
)

var errLongControl = errors.New("a control frame is too long")

// A message yields the data frames of one message, byte for byte. Control frames among them go to control.
type message struct {
	from    io.Reader
	control func(op ws.OpCode, frame []byte) error

	// frame is what is left of the one being read, and last says that it ends the message.
	frame io.LimitedReader
	last  bool
}

// nextFrame reads a frame's header, or all of a control frame.
func (m *message) nextFrame() (isData bool, err error) {
	var raw bytes.Buffer
	h, err := ws.ReadHeader(io.TeeReader(m.from, &raw))
	switch {
	case err != nil:
		return false, err
	case !h.OpCode.IsControl():
		m.frame = io.LimitedReader{R: io.MultiReader(&raw, m.from), N: int64(raw.Len()) + h.Length}
		m.last = h.Fin
		return true, nil
	case h.Length > ws.MaxControlFramePayloadSize:
		return false, errLongControl
	}
	if _, err := io.CopyN(&raw, m.from, h.Length); err != nil {
		return false, err
	}
	return false, m.control(h.OpCode, raw.Bytes())
}

func (m *message) Read(p []byte) (int, error) {
	for m.frame.N <= 0 {
		if m.last {
			return 0, io.EOF
		}
		if _, err := m.nextFrame(); err != nil {
			return 0, cutShort(err)
		}
	}
	n, err := m.frame.Read(p)
	if m.frame.N == 0 {
		return n, nil
	}
	return n, cutShort(err)
}

// cutShort keeps the end of the connection from passing for the end of a message.
func cutShort(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

// A payload yields what a message's frames carry, unmasked.
type payload struct {
	frames io.Reader
	header ws.Header
	at     int64
}

func (d *payload) Read(p []byte) (n int, err error) {
	for d.at == d.header.Length {
		if d.header.Fin {
			return 0, io.EOF
		}
		d.header, err = ws.ReadHeader(d.frames)
		d.at = 0
		if err != nil {
			d.header = ws.Header{}
			return 0, err
		}
	}
	n, err = d.frames.Read(p[:min(int64(len(p)), d.header.Length-d.at)])
	if d.header.Masked {
		ws.Cipher(p[:n], d.header.Mask, int(d.at))
	}
	d.at += int64(n)
	return n, err
}

const (
	// window is how far back a compressed message may refer, into those before it too.
	window = 32 << 10
	// mostInflated bounds the work that one compressed message can cause.
	mostInflated = 256 << 20
	// endOfStream is the flush that senders leave out (RFC 7692), and an empty last block.
	endOfStream = "\x00\x00\xff\xff" + "\x01\x00\x00\xff\xff"
)

// A decoder gives the text of the messages that go one way. It must see every one of them, in order.
type decoder struct {
	inflater io.Reader
	history  history
}

// decode calls read with a message's text, of which that may take as little as it likes. A message that cannot be
// decoded reads as cut short, and is its receiver's to reject.
func (d *decoder) decode(frames io.Reader, read func(text io.Reader)) {
	first, err := ws.ReadHeader(frames)
	if err != nil {
		return
	}
	var text io.Reader = &payload{frames: frames, header: first}
	if !first.Rsv1() {
		read(text)
		return
	}
	text = io.MultiReader(text, strings.NewReader(endOfStream))
	if d.inflater == nil {
		d.inflater = flate.NewReader(text)
	}
	_ = d.inflater.(flate.Resetter).Reset(text, d.history) // never fails
	text = io.TeeReader(io.LimitReader(d.inflater, mostInflated), &d.history)
	read(text)
	_, _ = io.Copy(io.Discard, text) // the history needs its end
}

// A history keeps the last window of what is written to it, or somewhat more.
type history []byte

func (h *history) Write(p []byte) (int, error) {
	*h = append(*h, p...)
	if len(*h) > 2*window {
		*h = append((*h)[:0], (*h)[len(*h)-window:]...)
	}
	return len(p), nil
}
