from benchmarks.models.lite_search import main

if __name__ == "__main__":
    main()
