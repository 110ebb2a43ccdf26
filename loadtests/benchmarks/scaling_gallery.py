from benchmarks.gallery.scaling_gallery import main

if __name__ == "__main__":
    main()
