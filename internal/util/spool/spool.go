// Package spool keeps a request's body so that it can be read more than once, in bounded memory. It goes to temporary
// files, encrypted with a key that exists only in memory, so no file ever shows the body.
package spool

import (
	"bytes"
	"context"
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"time"
)

const (
	chunkSize = 32 << 10
	keySize   = 32
)

// A Body is the part of a stream that was taken: its files, then the tail for which there was no room.
type Body struct {
	disk *Disk
	key  cipher.Block
	// sealer is where the keystream stands after the last byte filed.
	sealer cipher.Stream
	sealed []byte
	parts  []*part
	tail   []byte
	// filed is the length of all parts, and claimed the share of the disk's Limit, which is at least that.
	filed, claimed int64
	// dir is the index of the directory in use, and current the file in it, once there is one.
	dir     int
	current *part
	whole   bool
	// shortage says why there is a tail.
	shortage error
	waited   time.Duration
}

type part struct {
	file *os.File
	size int64
}

// Read takes from r until it ends, until more than limit bytes are taken, or until the disk has no more room.
// Only r's errors are returned: without a disk the Body is merely not Whole.
func (d *Disk) Read(r io.Reader, limit int64) (*Body, error) { return d.read(r, limit, 0) }

// ReadNeeded is Read for a body that is of little use unless it is whole. It first waits, until ctx ends, for room
// for limit bytes, so that bodies that come together do not each get a part. A shortage becomes the Disk's Warning.
func (d *Disk) ReadNeeded(ctx context.Context, r io.Reader, limit int64) (*Body, error) {
	var claimed int64
	start := time.Now()
	if d.await(ctx, limit) {
		claimed = limit
	}
	waited := time.Since(start)
	b, err := d.read(r, limit, claimed)
	if err != nil {
		return nil, err
	}
	b.waited = waited
	if b.Shortage() != nil {
		d.noteShortage(b.shortage, time.Now())
	}
	return b, nil
}

func (d *Disk) read(r io.Reader, limit, claimed int64) (*Body, error) {
	b := d.Empty()
	b.claimed = claimed
	if err := b.Fill(r, limit); err != nil {
		b.Close()
		return nil, err
	}
	d.give(b.claimed - b.filed)
	b.claimed = b.filed
	return b, nil
}

// Empty returns a body to Append to, or to Fill.
func (d *Disk) Empty() *Body {
	b := &Body{disk: d}
	key := make([]byte, keySize)
	_, _ = rand.Read(key)         // never fails
	b.key, _ = aes.NewCipher(key) // nor does this, for a key of that size
	b.sealer = b.keystream()
	return b
}

// keystream starts from zero, which is safe because each key encrypts one body.
func (b *Body) keystream() cipher.Stream { return cipher.NewCTR(b.key, make([]byte, aes.BlockSize)) }

// Fill takes more from r, as Read does.
func (b *Body) Fill(r io.Reader, limit int64) error {
	plain := make([]byte, chunkSize)
	for !b.whole && b.tail == nil && b.Len() <= limit {
		n, err := r.Read(plain)
		b.whole = errors.Is(err, io.EOF)
		if err != nil && !b.whole {
			return err
		}
		b.Append(plain[:n])
	}
	b.sealed = nil // a held body needs no buffer
	return nil
}

// Append keeps a copy of p. The first piece for which there is no room stays in memory, and the next is not kept.
func (b *Body) Append(p []byte) (kept bool) {
	if len(p) == 0 || b.tail != nil {
		return len(p) == 0
	}
	b.sealed = append(b.sealed[:0], p...)
	b.sealer.XORKeyStream(b.sealed, b.sealed)
	b.shortage = b.store(b.sealed)
	if b.shortage != nil {
		b.tail = bytes.Clone(p)
	}
	return true
}

// store goes on to the next directory whenever one fails. Its error names the cause and the fix.
func (b *Body) store(p []byte) error {
	d := b.disk
	if more := b.filed + int64(len(p)) - b.claimed; more > 0 {
		if ok, _ := d.take(more); !ok {
			return fmt.Errorf("others take up all %d MiB that are kept on disk; send fewer at once", d.Limit>>20)
		}
		b.claimed += more
	}
	for {
		err := b.write(p)
		if err == nil {
			return nil
		}
		if b.dir == len(d.Dirs)-1 {
			return fmt.Errorf("%w; make room there or in %s", err, d.Dirs[0])
		}
		b.dir++
		b.current = nil
		d.fellBack.Do(func() { d.Log.Warn("large requests are kept in "+d.Dirs[b.dir], "because", err) })
	}
}

func (b *Body) write(p []byte) error {
	dir := b.disk.Dirs[b.dir]
	if err := b.disk.checkMargin(dir); err != nil {
		return err
	}
	if b.current == nil {
		file, err := createUnlinked(dir)
		if err != nil {
			return err
		}
		b.current = &part{file: file}
		b.parts = append(b.parts, b.current)
	}
	if _, err := b.current.file.Write(p); err != nil {
		return err
	}
	b.current.size += int64(len(p))
	b.filed += int64(len(p))
	return nil
}

// Whole reports whether the stream ended. If not, the rest is still in the reader that Read was given.
func (b *Body) Whole() bool { return b.whole }

// Shortage is nil unless the body is not Whole for want of room.
func (b *Body) Shortage() error {
	if b.whole {
		return nil
	}
	return b.shortage
}

// Waited is how long ReadNeeded waited for room.
func (b *Body) Waited() time.Duration { return b.waited }

// Len is the number of bytes taken.
func (b *Body) Len() int64 { return b.filed + int64(len(b.tail)) }

// Open returns a new reader of all that was taken. Readers are independent, and fail after Close.
func (b *Body) Open() io.Reader {
	files := make([]io.Reader, len(b.parts))
	for i, p := range b.parts {
		files[i] = io.NewSectionReader(p.file, 0, p.size)
	}
	filed := cipher.StreamReader{S: b.keystream(), R: io.MultiReader(files...)}
	return io.MultiReader(filed, bytes.NewReader(b.tail))
}

// Close gives the disk back. It may be called twice.
func (b *Body) Close() {
	for _, p := range b.parts {
		if p.file.Close() == nil {
			os.Remove(p.file.Name())
		}
	}
	b.disk.give(b.claimed)
	b.claimed = 0
}
