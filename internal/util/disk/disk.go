// Package disk asks the system about file systems.
package disk

// Free returns how many more bytes this user may write to the file system that holds dir.
func Free(dir string) (int64, error) { return free(dir) }
