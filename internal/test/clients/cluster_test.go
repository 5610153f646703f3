//go:build unix

package clients_test

import (
	"fmt"
	"os/exec"
	"testing"

	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// A cluster is a real API server with its etcd. It has no nodes, so nothing in it ever runs.
// Scripts in its home are the administrator's.
type cluster struct {
	*home
	url string
}

const adminConfig = `apiVersion: v1
kind: Config
current-context: admin
clusters: [{name: test, cluster: {server: %q, certificate-authority: tls.crt}}]
users: [{name: admin, user: {token: admin-token}}]
contexts: [{name: admin, context: {cluster: test, user: admin}}]
`

func startCluster(t *testing.T) *cluster {
	Long(t)
	for _, program := range []string{"kubectl", "kube-apiserver", "etcd"} {
		if _, err := exec.LookPath(program); err != nil {
			t.Skipf("%s is not on the PATH; conda-forge has kubernetes-client, kubernetes-server and etcd", program)
		}
	}
	etcd, port := testdb.FreeAddress(), testdb.FreePort()
	address := fmt.Sprint("127.0.0.1:", port)
	c := &cluster{home: newHome(t), url: "https://" + address}
	c.serve(etcd, fmt.Sprintf(`etcd --data-dir etcd --listen-client-urls %[1]s --advertise-client-urls %[1]s \
		--listen-peer-urls %[2]s --initial-advertise-peer-urls %[2]s --initial-cluster default=%[2]s`,
		"http://"+etcd, "http://"+testdb.FreeAddress()))

	c.write("tokens.csv", "admin-token,admin,admin,system:masters\n")
	server := c.serve(address, fmt.Sprintf(`kube-apiserver --etcd-servers http://%s --secure-port %d \
		--bind-address 127.0.0.1 --advertise-address 127.0.0.1 --endpoint-reconciler-type none \
		--tls-cert-file tls.crt --tls-private-key-file tls.key --cert-dir certs \
		--token-auth-file tokens.csv --authorization-mode RBAC --service-cluster-ip-range 192.0.2.0/24 \
		--service-account-issuer %s --service-account-key-file tls.crt --service-account-signing-key-file tls.key \
		--disable-admission-plugins ServiceAccount`, etcd, port, c.url))

	c.write("kubeconfig", fmt.Sprintf(adminConfig, c.url))
	c.setenv("KUBECONFIG", c.path("kubeconfig"))
	server.await("it is ready", func() bool {
		check := c.start("kubectl get --raw /readyz; kubectl get namespace default")
		<-check.done
		return check.err == nil
	})
	return c
}
