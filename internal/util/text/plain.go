package text

// PlainLines returns a file as UTF-8 with bare line feeds, and without indents, blank lines or comments.
// That undoes what an editor or a paste may have done to a PEM file.
func PlainLines(data []byte) (plain []byte) {
	for _, line := range Lines(data) {
		plain = append(append(plain, line...), '\n')
	}
	return plain
}
