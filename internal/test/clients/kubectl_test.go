//go:build unix

package clients_test

import (
	"encoding/json"
	"fmt"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// recipe returns the block of docs/kubectl.md that begins with the text.
func recipe(begins string) string {
	return Documented("../../../docs/kubectl.md", "(?s)```\\w*\n("+regexp.QuoteMeta(begins)+".*?)```")
}

// follow starts the gate and sets up kubectl as the manual says, with the test's addresses.
func (c *cluster) follow(s *site) {
	addresses := strings.NewReplacer("-wait 1m", "-wait "+s.wait.String(), "-listen :8443", "-listen "+s.gateAddress,
		"kube.example.com:8443", s.gateAddress, "https://cluster.example.com:6443", c.url, "https://auth.example.com", s.thirdParty)
	local := func(begins string) string {
		script := addresses.Replace(recipe(begins))
		if other := regexp.MustCompile(`(//|-listen )\S*`).FindString(strings.NewReplacer("//127.0.0.1:", "", "-listen 127.0.0.1:", "").Replace(script)); other != "" {
			s.t.Fatalf("the recipe has an address that is not the test's: %s", other)
		}
		return script
	}
	s.write("cluster-auth", c.read("cluster-auth"))
	s.write("cluster-ca.crt", c.read("tls.crt"))
	s.write("kube.rules", recipe("# Secrets"))
	s.gate = s.serve(s.gateAddress, local("tp keygen"))
	s.setenv("KUBECONFIG", s.path("kubeconfig"))
	s.run(local("tp mint") + local("kubectl config"))
}

var deployments atomic.Int32

// writeDeployment writes deployment.yaml, with a name that no other test has.
func writeDeployment(h *home) (name string) {
	name = fmt.Sprint("shop-", deployments.Add(1))
	h.write("deployment.yaml", strings.ReplaceAll(Documented("testdata/deployment.yaml", "(?s)(.*)"), "NAME", name))
	return name
}

// count returns how many objects of the kind have the name.
func (c *cluster) count(kind, name string) int {
	return strings.Count(c.run("kubectl get --ignore-not-found -o name "+kind+" "+name), name)
}

func TestKubectl(t *testing.T) {
	t.Parallel()
	c := startCluster(t)
	c.run(recipe("umask"))
	c.run("kubectl create secret generic db --from-literal password=hunter2")
	const password = "aHVudGVyMg==" // as a Secret holds it

	t.Run("apply", func(t *testing.T) {
		testOutcomes(t, func(s *site) command {
			c.follow(s)
			name := writeDeployment(s.home)
			return command{
				script: recipe("kubectl apply"), shows: []string{"POST /apis/apps/v1/namespaces/default/deployments", `"replicas": 3`},
				prints: name + " created", runs: func() int { return c.as(s.t).count("deployment", name) },
			}
		})
	})
	t.Run("apply a change", func(t *testing.T) {
		testOutcomes(t, func(s *site) command {
			c.follow(s)
			admin, name := c.as(s.t), writeDeployment(s.home)
			admin.run("kubectl apply -f " + s.path("deployment.yaml"))
			s.write("deployment.yaml", strings.Replace(s.read("deployment.yaml"), "replicas: 3", "replicas: 5", 1))
			return command{
				script: recipe("kubectl apply"), shows: []string{"PATCH /apis/apps/v1/namespaces/default/deployments/" + name, `"replicas": 5`},
				prints: name + " configured",
				runs: func() int {
					return strings.Count(admin.run("kubectl get -o jsonpath={.spec.replicas} deployment "+name), "5")
				},
			}
		})
	})
	t.Run("delete", func(t *testing.T) {
		testOutcomes(t, func(s *site) command {
			c.follow(s)
			admin, name := c.as(s.t), writeDeployment(s.home)
			admin.run("kubectl apply -f " + s.path("deployment.yaml"))
			return command{
				script: "kubectl delete -f deployment.yaml", shows: []string{"DELETE /apis/apps/v1/namespaces/default/deployments/" + name},
				prints: "deleted", runs: func() int { return 1 - admin.count("deployment", name) },
			}
		})
	})

	t.Run("reads pass", func(t *testing.T) {
		s := newSite(t, shortWait)
		c.follow(s)
		Has(t, s.run("kubectl get deployments -A; kubectl auth can-i delete deployments"), "yes")
		Equal(t, "reviews", len(s.reviews()), 0)
	})
	t.Run("a Secret is read once approved", func(t *testing.T) {
		s := newSite(t, longWait)
		c.follow(s)
		client := s.start("kubectl get secret db -o yaml")
		Has(t, s.answer(s.awaitReview(client), "approve", ""), "GET /api/v1/namespaces/default/secrets/db")
		Has(t, client.succeeds(), password)
	})
	t.Run("every path to Secrets is held", func(t *testing.T) {
		testdb.Program(t, "curl", "curl")
		s := newSite(t, shortWait)
		c.follow(s)
		get := func(path string) string {
			return s.run(`curl -sS -m 20 --cacert tls.crt -H "Authorization: $(cat token)" '` + "https://" + s.gateAddress + path + "'")
		}
		secrets := c.as(t).pathsWith("secrets")
		Equal(t, "found the paths", len(secrets) >= 6, true)
		for _, path := range append(secrets, "/api/v1/secrets?watch=1", "/api/v1/secrets/", "/api/v1/%73ecrets") {
			Has(t, get(path), "waiting for approval")
		}
		proxies := c.as(t).pathsWith("/proxy")
		Equal(t, "found the proxies", len(proxies) >= 3, true)
		for _, path := range proxies {
			Has(t, get(path), `"code":403`, "refuse")
		}
	})
	t.Run("dry runs are held", func(t *testing.T) {
		for _, script := range []string{"kubectl diff -f deployment.yaml", "kubectl apply --dry-run=server -f deployment.yaml"} {
			s := newSite(t, longWait)
			c.follow(s)
			writeDeployment(s.home)
			Has(t, s.answer(s.awaitReview(s.start(script)), "deny", ""), "dryRun=All")
		}
	})
	t.Run("streams are refused", func(t *testing.T) {
		c.as(t).run(`kubectl run shell --image shell.invalid/shell
			kubectl patch pod shell --subresource status -p '{"status": {"phase": "Running"}}'`)
		s := newSite(t, longWait)
		c.follow(s)
		for _, arguments := range []string{"exec shell -- true", "attach shell", "cp shell:/report report", "port-forward --address 127.0.0.1 shell :80"} {
			Has(t, s.start("kubectl "+arguments).fails(), "the gate")
		}
		Equal(t, "reviews", len(s.reviews()), 0)
	})
}

// as returns the cluster for use in a subtest.
func (c *cluster) as(t *testing.T) *cluster { return &cluster{&home{t, c.dir, c.env}, c.url} }

// pathsWith returns each path in the server's own description of its core API that has the text.
func (c *cluster) pathsWith(text string) (paths []string) {
	var api struct{ Paths map[string]any }
	NoError(c.t, json.Unmarshal([]byte(c.run("kubectl get --raw /openapi/v3/api/v1")), &api))
	for path := range api.Paths {
		if strings.Contains(path, text) {
			paths = append(paths, strings.NewReplacer("{namespace}", "default", "{name}", "db", "{path}", "status").Replace(path))
		}
	}
	return paths
}
