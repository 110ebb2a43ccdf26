from benchmarks.models.lite_index import main

if __name__ == "__main__":
    main()
