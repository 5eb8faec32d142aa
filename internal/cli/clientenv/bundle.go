package clientenv

import (
	"bytes"
	"crypto/sha256"
	"encoding/pem"
	"fmt"
	"hash"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/ratelord/ratelord/certs"
	"github.com/ratelord/ratelord/internal/util/text"
)

const (
	clientsDir   = "clients"
	bundlePrefix = "roots-"
	// maxBundles caps the bundles kept. Those used least recently go first.
	maxBundles = 64
)

// listFiles returns those of the paths that are files, and the files in those that are directories, with a digest
// that changes when any of them does. Warnings reports the paths that cannot be read.
func listFiles(paths []string) (files []string, digest hash.Hash) {
	digest = sha256.New()
	for _, path := range slices.Compact(slices.Sorted(slices.Values(paths))) {
		found := []string{path}
		entries, _ := os.ReadDir(path)
		for _, entry := range entries {
			found = append(found, filepath.Join(path, entry.Name()))
		}
		for _, file := range found {
			if info, err := os.Stat(file); err == nil && info.Mode().IsRegular() {
				absolute, _ := filepath.Abs(file) // fails only where Stat would have
				fmt.Fprintln(digest, absolute, info.Size(), info.ModTime().UnixNano())
				files = append(files, file)
			}
		}
	}
	return files, digest
}

// readFiles joins the files that listFiles finds.
func readFiles(paths ...string) (all []byte) {
	files, _ := listFiles(paths)
	for _, file := range files {
		data, _ := os.ReadFile(file)
		all = append(append(all, plainPEM(data)...), '\n')
	}
	return all
}

// plainPEM undoes what an editor has done to a file. Most need nothing, and a system's bundle is large.
func plainPEM(data []byte) []byte {
	if bytes.HasPrefix(data, []byte("-----BEGIN ")) && !bytes.ContainsRune(data, '\r') {
		return data
	}
	var plain []byte
	for _, line := range text.Lines(data) {
		plain = append(append(plain, line...), '\n')
	}
	return plain
}

// writeBundle stores some roots, those in some files, and the CA. The name is made from where the roots come from, so
// that commands with different roots can run side by side, and a bundle that is there need not be made again.
func writeBundle(dataDir, dir string, roots []byte, paths ...string) (string, error) {
	ca, err := os.ReadFile(certs.Path(dataDir))
	if err != nil {
		return "", fmt.Errorf("read the CA: %w; `ratelord doctor` says how to mend it", err)
	}
	ca = encode(certificates(plainPEM(ca)))
	files, digest := listFiles(paths)
	digest.Write(roots)
	path := filepath.Join(dir, fmt.Sprintf("%s%x.pem", bundlePrefix, digest.Sum(nil)[:8]))
	if endsWith(path, ca) {
		_ = os.Chtimes(path, time.Time{}, time.Now()) // at worst it is pruned early, and made again
		return path, nil
	}

	blocks := othersRoots(slices.Concat(roots, readFiles(files...)))
	slices.SortFunc(blocks, func(a, b *pem.Block) int { return bytes.Compare(a.Bytes, b.Bytes) })
	blocks = slices.CompactFunc(blocks, func(a, b *pem.Block) bool { return bytes.Equal(a.Bytes, b.Bytes) })
	if err := keep(path, append(encode(blocks), ca...)); err != nil {
		return "", err
	}
	prune(dir, path)
	return path, nil
}

// othersRoots leaves out any CA of ratelord's, which may since have been rotated or issued again.
func othersRoots(data []byte) []*pem.Block {
	return slices.DeleteFunc(certificates(data), func(b *pem.Block) bool {
		return bytes.Contains(b.Bytes, []byte("ratelord CA "))
	})
}

// RefreshCA puts the present CA in every bundle, so that a shell which was set up earlier trusts a host that is new.
// Where it fails, the next run or env does the same for its own bundle.
func RefreshCA(dataDir string) {
	ca, _ := os.ReadFile(certs.Path(dataDir))
	ca = encode(certificates(plainPEM(ca)))
	entries, _ := os.ReadDir(filepath.Join(dataDir, clientsDir))
	for _, entry := range entries {
		path := filepath.Join(dataDir, clientsDir, entry.Name())
		if !isOurs(path) || filepath.Ext(path) != ".pem" || endsWith(path, ca) {
			continue
		}
		if old, err := os.ReadFile(path); err == nil {
			_ = keep(path, append(encode(othersRoots(old)), ca...))
		}
	}
}

// hasCertificate reads little of a file that begins with one, since a system's bundle is large.
func hasCertificate(path string) bool {
	const mark = "-----BEGIN CERTIFICATE-----"
	if file, err := os.Open(path); err == nil {
		defer file.Close()
		start := make([]byte, len(mark))
		if _, err := io.ReadFull(file, start); err == nil && string(start) == mark {
			return true
		}
	}
	return len(certificates(readFiles(path))) > 0
}

func endsWith(path string, suffix []byte) bool {
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer file.Close()
	end := make([]byte, len(suffix))
	if _, err = file.Seek(-int64(len(end)), io.SeekEnd); err == nil {
		_, err = io.ReadFull(file, end)
	}
	return err == nil && bytes.Equal(end, suffix)
}

func encode(blocks []*pem.Block) (data []byte) {
	for _, block := range blocks {
		data = append(data, pem.EncodeToMemory(block)...)
	}
	return data
}

// isOurs reports whether a variable names a bundle, or the settings for wget beside it.
func isOurs(path string) bool {
	return strings.HasPrefix(filepath.Base(path), bundlePrefix) && filepath.Base(filepath.Dir(path)) == clientsDir
}

// certificates leaves out all else, since a file of roots may hold a client's private key too.
func certificates(data []byte) (blocks []*pem.Block) {
	for block, rest := pem.Decode(data); block != nil; block, rest = pem.Decode(rest) {
		if strings.HasSuffix(block.Type, "CERTIFICATE") {
			blocks = append(blocks, block)
		}
	}
	return blocks
}

// prune is housekeeping: where it fails, a few more files stay.
func prune(dir, inUse string) {
	entries, _ := os.ReadDir(dir)
	var bundles []os.FileInfo
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil && strings.HasPrefix(entry.Name(), bundlePrefix) &&
			filepath.Ext(entry.Name()) == ".pem" && entry.Name() != filepath.Base(inUse) {
			bundles = append(bundles, info)
		}
	}
	slices.SortFunc(bundles, func(a, b os.FileInfo) int { return b.ModTime().Compare(a.ModTime()) })
	for _, old := range bundles[min(len(bundles), maxBundles-1):] {
		os.Remove(filepath.Join(dir, old.Name()))
		os.Remove(filepath.Join(dir, old.Name()+wgetSuffix))
	}
}
