from benchmarks.video.shots import main

if __name__ == "__main__":
    main()
