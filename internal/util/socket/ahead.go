package socket

import (
	"io"
	"slices"
)

// Ahead is what was read from a connection too early, and is to be read again. Its zero value is empty.
type Ahead struct{ data []byte }

// Unread puts a copy of p before what is there.
func (a *Ahead) Unread(p []byte) {
	if len(p) > 0 {
		a.data = slices.Concat(p, a.data)
	}
}

// Append puts a copy of p after what is there.
func (a *Ahead) Append(p []byte) { a.data = append(a.data, p...) }

// Len is how many bytes are there.
func (a *Ahead) Len() int { return len(a.data) }

// Empty reports whether the next read goes to the connection.
func (a *Ahead) Empty() bool { return len(a.data) == 0 }

// ReadOr reads what is there, or from the connection if nothing is.
func (a *Ahead) ReadOr(conn io.Reader, p []byte) (int, error) {
	if a.Empty() {
		return conn.Read(p)
	}
	n := copy(p, a.data)
	a.data = a.data[n:]
	if a.Empty() {
		a.data = nil
	}
	return n, nil
}
