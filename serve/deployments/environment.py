"""Variables that every Ray node should start with. The local service and the chart set them."""

NODE_ENVIRONMENT = {
    # Without this middleware, large bodies cross the proxy with no backpressure.
    "RAY_SERVE_HTTP_PROXY_CALLBACK_IMPORT_PATH": "serve.flow.proxy_middleware",
    # Replicas never block their event loop, so handing each call between three threads would only cost time.
    "RAY_SERVE_RUN_ROUTER_IN_SEPARATE_LOOP": "0",
    "RAY_SERVE_RUN_USER_CODE_IN_SEPARATE_THREAD": "0",
    # A replica that has missed its health checks would not finish its calls either.
    "RAY_SERVE_FORCE_STOP_UNHEALTHY_REPLICAS": "1",
    # These are to replace the deployments' deprecated `metrics_interval_s`. Ray does not use them yet, so we set both.
    "RAY_SERVE_REPLICA_AUTOSCALING_METRIC_PUSH_INTERVAL_S": "1",
    "RAY_SERVE_HANDLE_AUTOSCALING_METRIC_PUSH_INTERVAL_S": "1",
    # Otherwise any other program on the machine comes before a search.
    "RAY_worker_niceness": "0",
}

if __name__ == "__main__":
    print(*(f"{name}={value}" for name, value in NODE_ENVIRONMENT.items()))
