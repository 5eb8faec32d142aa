package spool

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"
)

var (
	text = bytes.Repeat([]byte("a private question. "), 10000)
	size = int64(len(text))
)

// newDisk has two directories, whose disks reach the margin after so many writes.
func newDisk(t *testing.T, limit int64, first, second int) *Disk {
	dirs := []string{t.TempDir(), t.TempDir()}
	writes := map[string]int{dirs[0]: first, dirs[1]: second}
	return &Disk{Dirs: dirs, Limit: limit, Log: slog.New(slog.DiscardHandler), free: func(dir string) (int64, error) {
		writes[dir]--
		return margin + int64(writes[dir]), nil
	}}
}

func TestNoByteIsLostWhereverReadingStops(t *testing.T) {
	for name, c := range map[string]struct {
		limit, room   int64
		first, second int
		missing       bool
		whole, short  bool
	}{
		"just fits":             {limit: size, room: size, first: 99, whole: true},
		"past the limit":        {limit: size / 2, room: size, first: 99},
		"past the room":         {limit: size, room: size / 2, first: 99, short: true},
		"the first disk fills":  {limit: size, room: size, first: 2, second: 99, whole: true},
		"no first directory":    {limit: size, room: size, first: 99, second: 99, missing: true, whole: true},
		"both disks fill":       {limit: size, room: size, first: 2, second: 2, short: true},
		"both were full before": {limit: size, room: size, short: true},
	} {
		disk, from := newDisk(t, c.room, c.first, c.second), bytes.NewReader(text)
		if c.missing {
			disk.Dirs[0] += "-missing"
			disk.free = nil
		}
		body, err := disk.Read(from, c.limit)
		if err != nil {
			t.Fatal(name, err)
		}
		taken, _ := io.ReadAll(body.Open())
		all, _ := io.ReadAll(io.MultiReader(body.Open(), from))
		if !bytes.Equal(all, text) || int64(len(taken)) != body.Len() {
			t.Errorf("%s: took %d of %d bytes, and read back %d", name, body.Len(), size, len(all))
		}
		if body.Whole() != c.whole || (body.Shortage() != nil) != c.short {
			t.Errorf("%s: whole %v, shortage %v", name, body.Whole(), body.Shortage())
		}
		body.Close()
		body.Close()
		if left, _ := filepath.Glob(filepath.Join(disk.Dirs[1], "../*/*")); disk.used != 0 || len(left) > 0 {
			t.Errorf("%s: left %d bytes and %q", name, disk.used, left)
		}
	}
}

func TestANeededBodyWaitsForRoom(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		disk, start := newDisk(t, size+size/2, 99, 0), time.Now()
		read := func(patience time.Duration, size int64) *Body {
			ctx, cancel := context.WithTimeout(t.Context(), patience)
			defer cancel()
			body, _ := disk.ReadNeeded(ctx, bytes.NewReader(text[:size]), size)
			return body
		}
		first, second := read(0, size), make(chan *Body)
		go func() { second <- read(time.Minute, size) }()
		synctest.Wait()
		small := read(time.Minute, size/4)
		defer small.Close()
		if !small.Whole() || time.Since(start) > 0 {
			t.Error("a small body waited behind a large one")
		}
		time.AfterFunc(time.Second, first.Close)
		waited := <-second
		defer waited.Close()
		if !waited.Whole() || time.Since(start) != time.Second || disk.Warning(time.Now()) != "" {
			t.Errorf("after %v: whole %v, warning %q", time.Since(start), waited.Whole(), disk.Warning(time.Now()))
		}

		late := read(time.Minute, size)
		defer late.Close()
		if late.Whole() || !strings.Contains(disk.Warning(time.Now()), "send fewer at once") {
			t.Errorf("with no room: whole %v, warning %q", late.Whole(), disk.Warning(time.Now()))
		}
		if warning := disk.Warning(time.Now().Add(warnFor + 1)); warning != "" {
			t.Errorf("the warning stays: %s", warning)
		}
	})
}

func TestTheFileDoesNotShowTheBody(t *testing.T) {
	body, err := newDisk(t, size, 99, 0).Read(bytes.NewReader(text), size)
	if err != nil {
		t.Fatal(err)
	}
	defer body.Close()
	stored, _ := io.ReadAll(io.NewSectionReader(body.parts[0].file, 0, size))
	if len(stored) != len(text) || bytes.Contains(stored, []byte("private")) {
		t.Errorf("the file has %d bytes: %.40q", len(stored), stored)
	}
}

func TestRoomThatIsNotUsedIsGivenBack(t *testing.T) {
	disk := newDisk(t, 2*size, 99, 0)
	broken := io.MultiReader(bytes.NewReader(text), iotest.ErrReader(io.ErrUnexpectedEOF))
	if _, err := disk.ReadNeeded(t.Context(), broken, 2*size); !errors.Is(err, io.ErrUnexpectedEOF) || disk.used != 0 {
		t.Errorf("got %v, with %d bytes in use", err, disk.used)
	}
	body, _ := disk.ReadNeeded(t.Context(), bytes.NewReader(text), 2*size)
	defer body.Close()
	if disk.used != size {
		t.Errorf("a body of %d bytes keeps %d", size, disk.used)
	}
}
