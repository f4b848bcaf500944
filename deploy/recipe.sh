# shellcheck shell=bash
# What deploy/kind and deploy/minikube share. Each defines `start` and `load ARCHIVE`.

# recipe TOOL CONTEXT REMOVAL [HELM_FLAG...]
recipe() {
    local tool=$1 context=$2 removal=$3 root needed
    shift 3
    if [[ ${1:-} == --help || ${1:-} == -h ]]; then
        echo "usage: $0 [HELM_FLAG...]"
        echo "Builds the image, starts the $tool cluster '$cluster' unless it runs, and installs or upgrades Shoal."
        echo "With --set monitoring.bundled.enabled=true it adds Prometheus and Grafana, whose images the cluster pulls."
        echo "CLUSTER=NAME picks another cluster, and ARCHIVE=FILE an archive that deploy/image has written."
        return
    fi
    for needed in "$tool" kubectl helm; do
        command -v "$needed" >/dev/null || { echo "$0: install $needed first" >&2 && exit 1; }
    done
    root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
    if [[ -z ${ARCHIVE:-} ]]; then
        work=$(mktemp -d)
        trap 'rm -rf "$work"' EXIT
        ARCHIVE=$work/shoal.tar
        "$root/deploy/image" "$ARCHIVE"
    fi
    [[ -f $ARCHIVE ]] || { echo "$0: there is no $ARCHIVE; write it with deploy/image" >&2 && exit 1; }

    start
    kubectl config use-context "$context"
    load "$ARCHIVE"
    # The older flag leaves out the defaults of values that the chart has gained since the install.
    local reuse=--reset-then-reuse-values
    [[ $(helm upgrade --help) == *$reuse* ]] || reuse=--reuse-values
    # The tag stays the same, so only this annotation brings a rebuilt image into use.
    helm upgrade --install shoal "$root/charts/shoal" "$reuse" --wait \
        --set "podAnnotations.shoal/image=crc-$(cksum <"$ARCHIVE" | cut -d ' ' -f 1)" "$@"
    printf '\nTo remove the cluster and all its data: %s\n' "$removal"
}

cluster=${CLUSTER:-shoal}
