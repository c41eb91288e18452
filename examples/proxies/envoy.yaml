# The gateway at port 8471 has forward_auth = true.
static_resources:
  listeners:
    - address: { socket_address: { address: 127.0.0.1, port_value: 8080 } }
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: shop
                route_config:
                  virtual_hosts:
                    - name: shop
                      domains: ["*"]
                      routes: [{ match: { prefix: / }, route: { cluster: shop } }]
                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      # The gateway must see every header that says how to read the request.
                      allowed_headers: { patterns: [{ safe_regex: { regex: ".*" } }] }
                      with_request_body: { max_request_bytes: 1048576, allow_partial_message: true, pack_as_bytes: true }
                      status_on_error: { code: ServiceUnavailable }
                      http_service:
                        server_uri: { uri: "http://attp", cluster: attp, timeout: 10s }
                        path_prefix: /forward-auth/envoy
                        authorization_response:
                          allowed_upstream_headers: { patterns: [{ prefix: x-attp- }] }
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
    - name: attp
      load_assignment:
        cluster_name: attp
        endpoints:
          - lb_endpoints:
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 8471 } } }
    - name: shop
      load_assignment:
        cluster_name: shop
        endpoints:
          - lb_endpoints:
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 3000 } } }
