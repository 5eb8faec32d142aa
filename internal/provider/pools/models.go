package pools

import (
	"strings"
	"time"
)

// Models is the Catalog of every provider of language models. They name their pools alike, MODEL/UNIT, so that one
// budget can cover them all. A workspace's or a project's own pool ends in :NAME.
type Models struct{}

// modelUnits are those that a policy file can name.
var modelUnits = []string{string(Requests), string(InputTokens), string(OutputTokens), string(Tokens)}

// OfModel names one of a model's pools.
func OfModel(model string, unit Unit) string { return model + "/" + string(unit) }

// Spec gives as Unit all that follows the model. So a pool that counts the same use again, for a workspace or for
// several models together, is not taken for the model's own.
func (Models) Spec(name string) Spec {
	slash := strings.LastIndexByte(name, '/')
	return Spec{
		Kind: Bucket, Model: name[:max(0, slash)], Unit: Unit(name[slash+1:]), Period: time.Minute, Estimated: true,
	}
}

// Names is empty: no model's pool exists before it is used.
func (Models) Names() []string { return nil }
