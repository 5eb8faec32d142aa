package github

import (
	"net/http"
	"strings"

	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
)

// The hourly limits of Actions' GITHUB_TOKEN, which are the same for REST and GraphQL. An App's installation has at
// least 5,000, and where it has 15,000 requests it has 10,000 points.
const (
	actionsLimit           = 1000
	actionsEnterpriseLimit = 15000
)

// JobRequest asks for the repositories of a token that has the limits of Actions. An App's token may be for one
// repository too, but draws on its installation's pools.
func (g *Host) JobRequest(limits []event.Limits) *http.Request {
	limit := map[string]float64{}
	for _, l := range limits {
		limit[l.Resource] = l.Limit
	}
	enterprise := limit[core] == actionsEnterpriseLimit && limit[graphQL] == actionsEnterpriseLimit
	if limit[core] != actionsLimit && !enterprise {
		return nil
	}
	r := g.ownRequest(http.MethodGet, "/installation/repositories")
	r.URL.RawQuery = "per_page=1"
	return r
}

// ReadJobOwner returns actions:OWNER/NAME for a token that can see just one repository.
func (*Host) ReadJobOwner(body []byte) string {
	list := decode[struct {
		Total        int `json:"total_count"`
		Repositories []struct {
			Name string `json:"full_name"`
		}
	}](body)
	if list.Total != 1 || len(list.Repositories) != 1 {
		return ""
	}
	owner, name, _ := strings.Cut(strings.ToLower(list.Repositories[0].Name), "/")
	if !text.IsWord(owner, longestName) || !text.IsWord(name, longestName) {
		return ""
	}
	return "actions:" + owner + "/" + name
}
