package ledger

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/ratelord/ratelord/internal/schema/codec"
)

var (
	castagnoli  = crc32.MakeTable(crc32.Castagnoli)
	errChecksum = errors.New("its checksum is wrong")
)

// damaged names what cannot be read, and what to do about it.
func damaged(path string, cause error, fix string) error {
	switch {
	case errors.Is(cause, codec.ErrNewer):
		return fmt.Errorf("cannot read %s: %w; upgrade ratelord, or choose another --data-dir", path, cause)
	case errors.Is(cause, errStoreFailed):
		return fmt.Errorf("cannot read %s until the ledger can be written again; see `ratelord status`", path)
	case outOfDescriptors(cause):
		return fmt.Errorf("cannot read %s: %w; raise `ulimit -n`", path, cause)
	case errors.Is(cause, fs.ErrPermission):
		return fmt.Errorf("cannot read %s: %w; run as the user who owns the data directory", path, cause)
	}
	// The cause is not wrapped, lest a missing table pass for a missing ledger.
	return fmt.Errorf("%s is damaged: %s; %s", path, cause.Error(), fix)
}

func damagedSegment(dir string, cause error) error {
	return damaged(dir, cause, "stop ratelord, then restore that directory from a backup, "+
		"or move it out of the ledger to go on without its events")
}

// frame puts the format version before a payload, and a checksum of both after it.
func frame(payload []byte) []byte {
	return closeFrame(append(append(make([]byte, 0, 1+len(payload)+crc32.Size), codec.Version), payload...))
}

func closeFrame(data []byte) []byte {
	return binary.BigEndian.AppendUint32(data, crc32.Checksum(data, castagnoli))
}

func unframe(data []byte) ([]byte, error) {
	end := len(data) - crc32.Size
	if end < 1 || crc32.Checksum(data[:end], castagnoli) != binary.BigEndian.Uint32(data[end:]) {
		return nil, errChecksum
	}
	return data[1:end], codec.CheckVersion(data[0])
}

// readInto is os.ReadFile with a buffer that serves for one table after another.
func readInto(buffer *bytes.Buffer, path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	buffer.Reset()
	if info, err := f.Stat(); err == nil {
		buffer.Grow(int(info.Size()) + bytes.MinRead)
	}
	_, err = buffer.ReadFrom(f)
	return buffer.Bytes(), err
}

// eachFile reads the files with an extension. The data is valid only during the call.
func eachFile(dir, ext string, visit func(name string, data []byte) error) error {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	var buffer bytes.Buffer
	for _, entry := range entries {
		if filepath.Ext(entry.Name()) != ext {
			continue
		}
		data, err := readInto(&buffer, filepath.Join(dir, entry.Name()))
		if err == nil {
			err = visit(entry.Name(), data)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func readChecked(path string) ([]byte, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	return unframe(data)
}

// writeChecked replaces a file in one step. Two calls for one path must not overlap.
func writeChecked(path string, payload []byte) error {
	err := writeSynced(path+".new", frame(payload))
	if err == nil {
		err = os.Rename(path+".new", path)
	}
	if err != nil {
		os.Remove(path + ".new")
		return err
	}
	syncDir(filepath.Dir(path))
	return nil
}

func writeSynced(path string, data []byte) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	return errors.Join(err, f.Sync(), f.Close())
}

// syncDir makes a directory's entries durable where that can be done: Windows and some file systems refuse.
func syncDir(dir string) {
	if f, err := os.Open(dir); err == nil {
		_ = f.Sync()
		f.Close()
	}
}

func dirSize(dir string) (size int64) {
	entries, _ := os.ReadDir(dir) // what cannot be listed is reported by whoever reads it
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil {
			size += info.Size()
		}
	}
	return size
}
