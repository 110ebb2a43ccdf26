from benchmarks.video.decoding import main

if __name__ == "__main__":
    main()
