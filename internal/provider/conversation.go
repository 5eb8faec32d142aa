package provider

import (
	"io"
	"net/http"
	"time"
)

// A Converser is a Provider that also takes calls as the messages of a WebSocket. Each such call is a turn.
type Converser interface {
	// Converse is shown an upgrade and the headers that accepted it. It returns nil if no turns are taken there.
	Converse(upgrade Request, accepted http.Header) Conversation
}

// A Conversation reads the messages of one WebSocket, whose turns are answered in order.
// Hear, Read and Forget are not called at the same time.
type Conversation interface {
	// Describe is shown each message of the client's, and reports whether it begins a turn.
	Describe(message io.Reader) (c Call, isTurn bool)
	// Hear is shown each message of the server's, and reports whether it ends a turn.
	Hear(message io.Reader) (ended bool)
	// Read says what has been heard since the last Read. Its Meter needs only its Finish.
	Read(c *Call, elapsed time.Duration) Reading
	// Forget drops what has been heard, after an end that was no turn's.
	Forget()
	// Error puts what Refuse or Error returned into a message.
	Error(status int, header http.Header, body []byte) []byte
}
