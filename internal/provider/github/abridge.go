package github

import (
	"bufio"
	"io"
)

const (
	longestRun      = 256
	largestAbridged = 4 << 20
)

// abridge reads a GraphQL request that is too large for memory, which is nearly always a commit with its files in
// base64, and cuts each long run of such text short. What remains can be priced. It returns nil if even that is too
// large.
func abridge(body io.Reader) []byte {
	var kept []byte
	in, run := bufio.NewReader(body), 0
	for len(kept) <= largestAbridged {
		c, err := in.ReadByte()
		if err != nil {
			return kept
		}
		unit := []byte{c, 0}[:1]
		inRun := isAlphanumeric(c) || c == '+' || c == '/' || c == '='
		if c == '\\' { // encoders write \/, and break lines with \n
			escaped, _ := in.ReadByte()
			unit, inRun = append(unit, escaped), escaped != '"'
		}
		if run++; !inRun {
			run = 0
		}
		if run <= longestRun {
			kept = append(kept, unit...)
		}
	}
	return nil
}
