{{- if and .Values.gateway.enabled (not .Values.gateway.existingSecret) -}}
{{- $kept := (lookup "v1" "Secret" .Release.Namespace (include "shoal.s3SecretName" .)).data | default dict -}}
apiVersion: v1
kind: Secret
metadata:
  {{- include "shoal.metadata" (list . "gateway" "s3") | nindent 2 }}
  annotations:
    # It stays with the volumes, so that clients still get in after a reinstall.
    helm.sh/resource-policy: keep
type: Opaque
# Under the names that SDKs read, so that a pod can take them all with envFrom.
data:
  AWS_ACCESS_KEY_ID: {{ get $kept "AWS_ACCESS_KEY_ID" | default (randAlphaNum 20 | upper | b64enc) | quote }}
  AWS_SECRET_ACCESS_KEY: {{ get $kept "AWS_SECRET_ACCESS_KEY" | default (randAlphaNum 40 | b64enc) | quote }}
  AWS_ENDPOINT_URL: {{ include "shoal.s3Url" . | b64enc | quote }}
  AWS_REGION: {{ b64enc "us-east-1" | quote }}
{{- end }}
