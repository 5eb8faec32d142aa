package llm

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"strconv"
)

// A walker keeps this much of a document, whatever its size.
const (
	longestKey  = 64
	longestHead = 1024
	deepest     = 500
)

var errSyntax = errors.New("not JSON")

// A scalar is a string, number or literal. It is valid only during the visit.
type scalar struct {
	quoted bool
	// head is the start of the value as it was written, and size its whole length. Neither counts the quotes.
	head []byte
	size int
}

// text returns a string's head with its escapes undone, or "" for any other value.
func (s scalar) text() string {
	if !s.quoted {
		return ""
	}
	text := string(s.head)
	if bytes.IndexByte(s.head, '\\') >= 0 {
		_ = json.Unmarshal([]byte(`"`+text+`"`), &text) // a head cut inside an escape stays as it is
	}
	return text
}

// mostTokens is beyond any real count, and keeps sums of made-up ones finite.
const mostTokens = 1e9

// count returns a number that can be a count of tokens.
func (s scalar) count() (float64, bool) {
	n, err := strconv.ParseFloat(string(s.head), 64)
	if s.quoted || err != nil || !(n >= 0 && n <= mostTokens) {
		return 0, false
	}
	return n, true
}

// A walker visits the scalars of a JSON document. Unlike encoding/json it never holds a whole string, and a prompt
// or an image may be one string of many megabytes.
type walker struct {
	in *bufio.Reader
	// visit gets paths such as choices[].delta.content.
	visit func(path []byte, value scalar)
	// event says that the document is an event's data, which ends with its line unless more data follows.
	event bool

	path, head []byte
}

func (w *walker) walk() error {
	w.path = w.path[:0]
	return w.value(0)
}

// peek returns the next byte that is not white space, and leaves it unread.
func (w *walker) peek() (byte, error) {
	for {
		c, err := w.in.ReadByte()
		switch {
		case err != nil:
			return 0, err
		case c == '\n' && w.event:
			_ = w.in.UnreadByte() // just read
			if !skip(w.in, "\ndata:") {
				return 0, errSyntax
			}
		case c != ' ' && c != '\t' && c != '\r' && c != '\n':
			return c, w.in.UnreadByte()
		}
	}
}

// take consumes the next token if it is c.
func (w *walker) take(c byte) bool {
	next, err := w.peek()
	if err != nil || next != c {
		return false
	}
	_, err = w.in.Discard(1)
	return err == nil
}

func (w *walker) value(depth int) error {
	var value scalar
	var err error
	switch {
	case depth > deepest:
		return errSyntax
	case w.take('{'):
		return w.elements('}', depth)
	case w.take('['):
		return w.elements(']', depth)
	case w.take('"'):
		value, err = w.quoted(longestHead)
	default:
		value, err = w.bare()
	}
	if err == nil {
		w.visit(w.path, value)
	}
	return err
}

// elements reads the rest of an object or an array.
func (w *walker) elements(end byte, depth int) error {
	if w.take(end) {
		return nil
	}
	for parent := len(w.path); ; {
		if w.path = w.path[:parent]; end == ']' {
			w.path = append(w.path, "[]"...)
		} else if err := w.key(); err != nil {
			return err
		}
		if err := w.value(depth + 1); err != nil {
			return err
		}
		if w.take(end) {
			return nil
		}
		if !w.take(',') {
			return errSyntax
		}
	}
}

func (w *walker) key() error {
	if !w.take('"') {
		return errSyntax
	}
	key, err := w.quoted(longestKey)
	if err != nil || !w.take(':') {
		return errSyntax
	}
	if len(w.path) > 0 {
		w.path = append(w.path, '.')
	}
	name := key.head
	if bytes.IndexByte(name, '\\') >= 0 {
		name = []byte(key.text())
	}
	if len(name) == 0 || bytes.ContainsAny(name, ".[") { // it would pass for another path
		name = []byte("?")
	}
	w.path = append(w.path, name...)
	return nil
}

// quoted reads the rest of a string, and keeps its first bytes.
func (w *walker) quoted(keep int) (scalar, error) {
	w.head = w.head[:0]
	for size, escaped := 0, false; ; {
		if _, err := w.in.Peek(1); err != nil {
			return scalar{}, err
		}
		chunk, _ := w.in.Peek(w.in.Buffered())
		var n int
		n, escaped = stringEnd(chunk, escaped)
		w.head = append(w.head, chunk[:min(n, keep-len(w.head))]...)
		size += n
		_, _ = w.in.Discard(n) // all buffered
		if n == len(chunk) {
			continue
		}
		if !skip(w.in, `"`) {
			return scalar{}, errSyntax
		}
		return scalar{quoted: true, head: w.head, size: size}, nil
	}
}

// stringEnd gives the index of a string's closing quote, or of a line's end before it, or else the chunk's length.
// escaped says that the byte before the chunk began an escape, and endsEscaped says so of the chunk's last byte.
// It searches and does not step, since nearly all of a long prompt is strings.
func stringEnd(chunk []byte, escaped bool) (end int, endsEscaped bool) {
	for {
		next := bytes.IndexByte(chunk[end:], '"')
		if next < 0 {
			end = len(chunk)
			break
		}
		end += next
		if !isEscaped(chunk[:end], escaped) {
			break
		}
		end++
	}
	if line := bytes.IndexByte(chunk[:end], '\n'); line >= 0 {
		return line, false
	}
	return end, isEscaped(chunk[:end], escaped)
}

// isEscaped reports whether an odd number of backslashes stands at the end of text. escaped counts as one before it.
func isEscaped(text []byte, escaped bool) bool {
	odd := false
	for i := len(text) - 1; i >= 0; i-- {
		if text[i] != '\\' {
			return odd
		}
		odd = !odd
	}
	return odd != escaped
}

// bare reads a number or a literal. One that the input's end cuts short is an error, as 12 may have been 1200.
func (w *walker) bare() (scalar, error) {
	for w.head = w.head[:0]; len(w.head) < longestHead; {
		c, err := w.in.ReadByte()
		if err != nil {
			return scalar{}, err
		}
		if '0' <= c && c <= '9' || 'a' <= c && c <= 'z' || c == '.' || c == '-' || c == '+' || c == 'E' {
			w.head = append(w.head, c)
			continue
		}
		if err := w.in.UnreadByte(); err != nil || len(w.head) == 0 {
			break
		}
		return scalar{head: w.head, size: len(w.head)}, nil
	}
	return scalar{}, errSyntax
}

// skip consumes a prefix if it comes next.
func skip(in *bufio.Reader, prefix string) bool {
	if next, _ := in.Peek(len(prefix)); string(next) != prefix {
		return false
	}
	_, err := in.Discard(len(prefix))
	return err == nil
}

const byteOrderMark = "\xef\xbb\xbf"

// walkEvents walks the data of each server-sent event, and then calls ended. It passes over what is not JSON.
func (w *walker) walkEvents(ended func()) {
	w.event = true
	for {
		if skip(w.in, "data:") {
			_ = w.walk() // such as [DONE]
			ended()
		}
		_, err := w.in.ReadSlice('\n')
		for errors.Is(err, bufio.ErrBufferFull) {
			_, err = w.in.ReadSlice('\n')
		}
		if err != nil {
			return
		}
	}
}
